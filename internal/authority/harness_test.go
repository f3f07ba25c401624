package authority

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	mathrand "math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/internal/authority/store"
	_ "github.com/v2vauth/obud/internal/authority/store/postgres"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/pgtest"
	"github.com/v2vauth/obud/internal/tool/sim/memnet"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/pseudonym"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

const testPSID = 0x20

// testParams are of protocol version 2, with a window of 12 periods.
func testParams() pseudonym.Params {
	p := pseudonym.DefaultParams()
	p.Window, p.Threshold = time.Hour, pseudonym.DefaultThreshold
	return p
}

// A site is an authority that serves on a network in memory.
type site struct {
	*Service
	tb     testing.TB
	ctx    context.Context
	net    *memnet.Listener
	logged *testutil.Buffer
}

func newSite(tb testing.TB, params pseudonym.Params, database string) *site {
	dir := filepath.Join(tb.TempDir(), "aa")
	testutil.OK(tb, Init(tb.Context(), dir, Setup{Params: params, Database: database, Random: mathrand.NewChaCha8([32]byte{})}))
	return openSite(tb, dir)
}

func openSite(tb testing.TB, dir string) *site {
	logged := new(testutil.Buffer)
	log := hclog.New(&hclog.LoggerOptions{Level: hclog.Warn, Output: logged})
	s := &site{testutil.Must(Open(tb.Context(), dir, Options{Logger: log})), tb, tb.Context(), memnet.Listen(), logged}
	served := make(chan error)
	go func() { served <- s.Server.Serve(s.net) }()
	tb.Cleanup(func() {
		if err := errors.Join(s.Close(), <-served); err != nil {
			tb.Error(err)
		}
		if tb.Failed() {
			tb.Log(logged)
		}
	})
	return s
}

// inBubble runs a test against an authority on SQLite, on a clock of its own.
func inBubble(t *testing.T, test func(t *testing.T, s *site)) {
	synctest.Test(t, func(t *testing.T) { test(t, newSite(t, testParams(), "")) })
}

// onBothStores runs a test in a bubble on SQLite, and on the real clock on PostgreSQL.
func onBothStores(t *testing.T, test func(t *testing.T, s *site)) {
	t.Run("sqlite", func(t *testing.T) { inBubble(t, test) })
	t.Run("postgres", func(t *testing.T) { test(t, newSite(t, testParams(), pgtest.Database(t))) })
}

func (s *site) configure(change func(*Config)) {
	c := s.Config()
	change(&c)
	s.Configure(c)
}

func (s *site) record(name string) store.Vehicle { return testutil.Must(s.store.ByName(s.ctx, name)) }

func (s *site) trace(ctx context.Context, psid uint32, data []byte) (pseudonym.Finding, error) {
	return s.issuer.Trace(psid, data, s.store.Directory(ctx))
}

// A unit is the vehicle's end.
type unit struct {
	*uplink.Client
	site *site
	key  ed25519.PrivateKey
}

func newKey() ed25519.PrivateKey {
	_, key, _ := ed25519.GenerateKey(nil)
	return key
}

func (s *site) connect(key ed25519.PrivateKey) *unit {
	client := testutil.Must(uplink.NewClient(uplink.Config{
		Addresses: s.Config().Addresses, Authority: s.PublicKey(), Key: key, Dial: s.net.Dial, Patience: time.Minute,
	}))
	s.tb.Cleanup(func() { client.Close() })
	return &unit{client, s, key}
}

func (s *site) redeem(ticket Ticket) *unit {
	u := s.connect(newKey())
	testutil.Must(u.Enroll(s.ctx, ticket.Token.Secret))
	return u
}

func (s *site) enrol(name string) *unit { return s.redeem(testutil.Must(s.AddVehicle(s.ctx, name))) }

// dial opens a connection with nothing on it.
func (s *site) dial() net.Conn {
	conn := testutil.Must(s.net.Dial(s.ctx, "", ""))
	s.tb.Cleanup(func() { conn.Close() })
	return conn
}

// provision fetches the whole window, and returns each period's keys.
func (u *unit) provision() map[pseudonym.Period]*pseudonym.Keys {
	id := testutil.Must(pseudonym.ParseIdentity(testutil.Must(u.Identity(u.site.ctx))))
	keys := map[pseudonym.Period]*pseudonym.Keys{}
	for _, item := range testutil.Must(u.Credentials(u.site.ctx, 0, uplink.MaxCredentials)).Items {
		k := testutil.Must(pseudonym.NewKeys(testutil.Must(id.ParseCredential(item))))
		keys[k.Period()] = k
	}
	return keys
}

func (s *site) seal(keys map[pseudonym.Period]*pseudonym.Keys, payload string) []byte {
	var nonce pseudonym.Nonce
	rand.Read(nonce[:])
	now := pseudonym.TickAt(time.Now())
	data, _, err := keys[s.params.PeriodOf(now)].Seal(nil, testPSID, []byte(payload), now, nonce)
	testutil.OK(s.tb, err)
	return data
}

func (u *unit) report(data []byte) error {
	return u.Report(u.site.ctx, uplink.Report{PSID: testPSID, Data: data, Reason: "test"})
}

// blacklist returns the entries after a cursor, checked as a vehicle would.
func (u *unit) blacklist(after uplink.Cursor) ([]*pseudonym.Entry, uplink.Blacklist) {
	page := testutil.Must(u.Blacklist(u.site.ctx, after, 0))
	var entries []*pseudonym.Entry
	for _, b := range page.Entries {
		e := testutil.Must(u.site.params.ParseEntry(b))
		if !e.SignedBy(u.site.PublicKey()) {
			u.site.tb.Fatal("an entry is not signed by the authority")
		}
		entries = append(entries, e)
	}
	return entries, page
}

// listed reports whether receivers with these entries drop what k seals.
func (s *site) listed(entries []*pseudonym.Entry, k *pseudonym.Keys) bool {
	list := pseudonym.NewBlacklist(s.params)
	for _, e := range entries {
		testutil.Must(list.Add(e))
	}
	return list.Index(k.Period()).Lists(k)
}
