package inspect

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/wsmp"
)

func TestVerifyingNamesEachFailureWhileTheKeystoreIsInUse(t *testing.T) {
	t.Run("version 1", func(t *testing.T) { verifyStory(t, 0) })
	t.Run("version 2", func(t *testing.T) { verifyStory(t, pseudonym.DefaultThreshold) })
}

func verifyStory(t *testing.T, threshold int) {
	params := pseudonym.DefaultParams()
	params.Threshold = threshold
	issuer, err := pseudonym.NewIssuer(params, rand.Reader)
	testutil.OK(t, err)
	vehicle := func(n byte) pseudonym.Vehicle {
		return pseudonym.Vehicle{Number: uint32(n), PID: pseudonym.PID{n}, Generation: 1, Class: int(n), Held: 0x0F << n}
	}
	self, honest, revoked := vehicle(1), vehicle(2), vehicle(3)
	period := params.PeriodOf(pseudonym.TickAt(start))

	dir := filepath.Join(t.TempDir(), "keys")
	store, err := keystore.Open(dir)
	testutil.OK(t, err)
	defer store.Close()
	identity, err := issuer.Identity(self)
	testutil.OK(t, err)
	enrolled, err := store.Enrol(keystore.Enrolment{
		Key: ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), Addresses: []string{"127.0.0.1:1"}, Name: "car", Generation: 1, Identity: identity})
	testutil.OK(t, err)
	credentials, err := issuer.Credentials(self, period, 2)
	testutil.OK(t, err)
	testutil.OK(t, enrolled.Put(credentials))

	entry, err := issuer.Revoke(revoked, period+1, period+2)
	testutil.OK(t, err)
	encoded, err := entry.MarshalBinary()
	testutil.OK(t, err)
	delta := uplink.Blacklist{Entries: [][]byte{encoded}}
	record, err := delta.MarshalBinary()
	testutil.OK(t, err)
	_, err = enrolled.Blacklist.Add(record)
	testutil.OK(t, err)
	unit, err := OpenUnit(t.Context(), dir, keystore.Sealers{})
	testutil.OK(t, err)

	var nonce pseudonym.Nonce
	sealed := func(v pseudonym.Vehicle, at time.Time) timed {
		tick := pseudonym.TickAt(at)
		credentials, err := issuer.Credentials(v, params.PeriodOf(tick), 1)
		testutil.OK(t, err)
		keys, err := pseudonym.NewKeys(credentials[0])
		testutil.OK(t, err)
		nonce[0]++
		wsm, _, err := frame.Seal(nil, keys, 0x20, []byte("payload"), tick, nonce)
		testutil.OK(t, err)
		return timed{at, wsm}
	}
	first, next := sealed(honest, start), start.Add(params.Period)
	plain, err := wsmp.AppendUnsecured(nil, 0x20, []byte("plain"))
	testutil.OK(t, err)
	story := []struct {
		timed
		want string
	}{
		{timed{start, bytes.Replace(first.wsm, []byte("payload"), []byte("Payload"), 1)}, "vno: altered"},
		{first, "verified"},
		{first, "replay: "},
		{sealed(self, start), "verified"},
		{sealed(revoked, start), "verified"},
		{timed{start, plain}, "unsealed: "},
		{timed{start, []byte("\x03\x00\x20\x07\x03\x81\x00\x40\x03\x80\x00")}, "signed: "},
		{timed{start.Add(3 * time.Second), first.wsm}, "stale: captured +3.0 s"},
		{sealed(honest, next), "verified"},
		{sealed(revoked, next), "idnt: "},
		{sealed(honest, next.Add(params.Period)), "no_keys: "},
	}
	var frames []timed
	for _, step := range story {
		frames = append(frames, step.timed)
	}
	got := run(t, unit, pcapOf(t, frames...))
	if len(got.lines) != len(story) || got.Verified != 4 || len(got.Failed) != 7 || len(got.warnings) != 1 {
		t.Errorf("%+v, %q", got.Summary, got.warnings)
	}
	for i, l := range got.lines {
		if want := story[i].want; !strings.HasPrefix(Verdict(l), want) || *l.Verified != (want == "verified") {
			t.Errorf("frame %d: got %q, want %q", l.Frame, Verdict(l), want)
		}
	}

	late := run(t, unit, pcapOf(t, timed{start.Add(time.Hour), first.wsm}))
	if *late.lines[0].AgeMS != 3_600_000 || !*late.lines[0].OfFleet || len(late.warnings) != 1 || !strings.Contains(late.warnings[0], "editcap -t") {
		t.Errorf("a capture with a wrong clock: %+v", late)
	}

	past := run(t, unit, pcapOf(t, timed{start, sealed(honest, start.Add(-time.Hour)).wsm}))
	if l := past.lines[0]; l.Reason != pseudonym.Stale || l.OfFleet != nil || (l.AgeMS == nil) != (threshold > 0) ||
		len(past.warnings) != 1 || !strings.Contains(past.warnings[0], "editcap -t") {
		t.Errorf("a frame of a period that the unit has erased: %+v", past)
	}
	issuer = testutil.Must(pseudonym.NewIssuer(params, rand.Reader))
	frames = nil
	for range 20 {
		frames = append(frames, sealed(honest, start))
	}
	foreign := run(t, unit, pcapOf(t, frames...))
	if (foreign.Failed[pseudonym.Stale] > 0) != (threshold > 0) || len(foreign.warnings) != 1 || !strings.Contains(foreign.warnings[0], "another fleet") {
		t.Errorf("another fleet: %+v, %q", foreign.Summary, foreign.warnings)
	}
	for _, l := range foreign.lines {
		if !strings.HasSuffix(Verdict(l), "without this fleet's keys") || l.Protocol != params.Version() || l.Profile != "guarded" {
			t.Errorf("another fleet's frame: %+v: %s", l, Verdict(l))
		}
	}
	params.Threshold = pseudonym.DefaultThreshold - threshold
	issuer = testutil.Must(pseudonym.NewIssuer(params, rand.Reader))
	if got := Verdict(run(t, unit, pcapOf(t, sealed(honest, start))).lines[0]); !strings.Contains(got, "protocol") {
		t.Errorf("a frame of the other version: %s", got)
	}

	_, err = enrolled.Blacklist.Add([]byte("junk"))
	testutil.OK(t, err)
	if _, err := OpenUnit(t.Context(), dir, keystore.Sealers{}); err == nil {
		t.Error("would verify with a blacklist that is not whole")
	}
}
