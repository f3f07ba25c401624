package pseudonym_test

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"flag"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/wsmp"
)

var update = flag.Bool("update", false, "write version 2's testdata from the reference implementation")

type hexes []byte

func (h hexes) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, h), nil }

func (h *hexes) UnmarshalText(text []byte) (err error) {
	*h, err = hex.AppendDecode(nil, text)
	return err
}

type vectors struct {
	Authority hexes         `json:"authority"`
	Sender    vectorVehicle `json:"sender"`
	Receiver  vectorVehicle `json:"receiver"`
	PSID      int64         `json:"psid"`
	Payload   hexes         `json:"payload"`
	Tick      int64         `json:"tick"`
	Nonce     hexes         `json:"nonce"`
	Values    values        `json:"values"`
	Entry     hexes         `json:"entry"`
	EntryID   hexes         `json:"entry_id"`
	Frames    []vectorFrame `json:"frames"`
}

type vectorVehicle struct {
	refVehicle
	Identity   hexes `json:"identity"`
	Credential hexes `json:"credential"`
}

type vectorFrame struct {
	Name    string `json:"name"`
	Now     int64  `json:"now"`
	Revoked bool   `json:"revoked,omitempty"`
	Reason  string `json:"reason"`
	Verdict string `json:"verdict,omitempty"`
	WSM     hexes  `json:"wsm"`
}

// makeVectors uses the reference alone. Results are stated here, not computed.
func makeVectors(t *testing.T, authority []byte) vectors {
	const tick = 20_000_000_123 // 2033-05-18 03:33:32.3 UTC
	a, d := readAuthority(authority), newDice()
	n := tick / a.period
	issue := func(v refVehicle) vectorVehicle {
		if a.version == 2 {
			v.Held = 0
		}
		return vectorVehicle{v, a.identity(v), a.credential(v, n)}
	}
	x := vectors{
		Authority: authority, PSID: 0x82, Payload: []byte("hard braking"), Tick: tick, Nonce: d.bytes(8),
		Sender:   issue(refVehicle{Number: 70001, PID: d.bytes(16), Generation: 2, Class: 1, Held: 0x8103}),
		Receiver: issue(refVehicle{Number: 5, PID: d.bytes(16), Class: 2, Held: 0x0630}),
	}
	sender, receiver := readUnit(x.Sender.Identity, x.Sender.Credential), readUnit(x.Receiver.Identity, x.Receiver.Credential)
	var good []byte
	good, x.Values = sender.seal(x.PSID, x.Payload, tick, x.Nonce, honestly)
	if a.hasResidue {
		x.Values["locator"], x.Values["tid"] = a.locator(x.Sender.refVehicle), a.tid(x.Sender.refVehicle, n)
	}
	x.Entry, x.EntryID = a.entry(x.Sender.refVehicle, n-3, n+a.dayStart(2))

	add := func(name string, psid int64, data []byte, now int64, reason, verdict string) {
		x.Frames = append(x.Frames, vectorFrame{name, now, receiver.entries != nil, reason, verdict, wsm(psid, data)})
		if got := receiver.verify(psid, data, now); got != reason {
			t.Errorf("%s: the reference gives %q, want %q", name, got, reason)
		}
	}
	flip := func(at int, bits byte) []byte {
		data := slices.Clone(good)
		data[(at+len(data))%len(data)] ^= bits
		return data
	}
	another := func(field string, value []byte) []byte {
		data, _ := sender.seal(x.PSID, x.Payload, tick, d.bytes(8), func(v values) {
			if v[field] != nil {
				v[field] = value
			}
		})
		return data
	}
	unproven := "untraceable"
	if a.hasTags {
		unproven = "indicated"
	}
	add("good, at the end of its freshness", x.PSID, good, tick+20, "", "proven")
	add("the same again", x.PSID, good, tick+20, "replay", "proven")
	add("the same, a tick later", x.PSID, good, tick+21, "stale", "proven")
	if a.version == 1 {
		add("another version", x.PSID, flip(-1, 3), tick, "unsealed", "")
	} else {
		add("an earlier version", x.PSID, flip(-1, 3), tick, "profile", "")
		add("a later version", x.PSID, flip(-1, 1), tick, "unsealed", "")
		add("nonce altered, which moves the hidden tick", x.PSID, flip(len(x.Payload)+5, 1), tick, "stale", "untraceable")
		add("heard in a period that is not near", x.PSID, good, tick+2*a.period, "stale", "proven")
	}
	add("another profile", x.PSID, cat(good[:len(good)-2], []byte{0xA1 + a.suffix[0]%4, a.suffix[1]}), tick, "profile", "")
	add("too short for a trailer", x.PSID, good[len(good)-38:], tick, "malformed", "")
	moved := flip(len(x.Payload)+2, 1)
	add("moved to another period", x.PSID, moved, num(moved[len(x.Payload):][:5]).Int64(), "no_keys", "untraceable")
	add("payload altered", x.PSID, flip(0, 1), tick, "vno", "untraceable")
	add("moved to another PSID", 0x20, good, tick, "vno", "untraceable")
	add("vno altered", x.PSID, flip(-3, 1), tick, "vno", "proven")
	add("mark replaced by the sender", x.PSID, another("mark", make([]byte, 8)), tick, "", unproven)
	if a.hasTags {
		add("tags replaced by the sender", x.PSID, another("tags", make([]byte, a.keys*a.tagBits/8)), tick, "tags", "proven")
	}
	if a.hasResidue {
		verdict := map[bool]string{true: "proven", false: "untraceable"}[a.hasTags]
		add("residue replaced with M by the sender", x.PSID, another("residue", fixed(a.size, a.m)), tick, "legendre", verdict)
		for small := int64(2); ; small++ {
			data := another("residue", be(a.size, small))
			if readUnit(x.Receiver.Identity, x.Receiver.Credential).verify(x.PSID, data, tick) != "" {
				add("residue replaced with a small number by the sender", x.PSID, data, tick, "legendre", verdict)
				break
			}
		}
	}
	receiver.entries = [][]byte{x.Entry}
	add("good, but revoked", x.PSID, another("", nil), tick, "idnt", unproven)
	return x
}

// The sender is the only vehicle that the authority knows.
type vectorDirectory struct {
	pseudonym.Record
	locator pseudonym.Locator
}

func (d *vectorDirectory) ByNumber(n uint32) ([]pseudonym.Record, error) {
	return d.found(n == d.Number), nil
}

func (d *vectorDirectory) ByLocator(l pseudonym.Locator) ([]pseudonym.Record, error) {
	return d.found(l == d.locator), nil
}

func (d *vectorDirectory) found(match bool) []pseudonym.Record {
	if !match {
		return nil
	}
	return []pseudonym.Record{d.Record}
}

func TestVectors(t *testing.T) {
	files := map[string]pseudonym.Params{}
	for _, profile := range pseudonym.Profiles() {
		p := pseudonym.DefaultParams()
		p.Profile = profile
		files[profile.String()] = p
		p.Threshold = pseudonym.DefaultThreshold
		files["v2-"+profile.String()] = p
	}
	// With 352 keys, drawing a set must pass over indices that are too large.
	wide := files["compact"]
	wide.Threshold = 11
	files["v2-compact-11"] = wide

	for name, p := range files {
		t.Run(name, func(t *testing.T) {
			path := filepath.Join("testdata", name+".json")
			encode := func(x vectors) []byte { return append(testutil.Must(json.MarshalIndent(x, "", "  ")), '\n') }
			if *update && p.Version() > 1 { // version 1's are released
				authority := testutil.Must(testutil.Must(pseudonym.NewIssuer(p, newDice(1))).MarshalBinary())
				if err := os.WriteFile(path, encode(makeVectors(t, authority)), 0o644); err != nil {
					t.Fatal(err)
				}
			}
			var x vectors
			if err := json.Unmarshal(testutil.Must(os.ReadFile(path)), &x); err != nil {
				t.Fatal(err)
			}
			if !bytes.Equal(encode(x), encode(makeVectors(t, x.Authority))) {
				t.Errorf("the reference no longer gives %s", path)
			}
			runVectors(t, x)
		})
	}
}

func runVectors(t *testing.T, x vectors) {
	issuer := testutil.Must(pseudonym.ParseIssuer(x.Authority))
	p, tick := issuer.Params(), pseudonym.Tick(x.Tick)
	for _, v := range []vectorVehicle{x.Sender, x.Receiver} {
		same(t, "identity", testutil.Must(testutil.Must(issuer.Identity(v.real())).MarshalBinary()), v.Identity)
		same(t, "credential", testutil.Must(testutil.Must(issuer.Credentials(v.real(), p.PeriodOf(tick), 1))[0].MarshalBinary()), v.Credential)
	}
	sender, receiver := parseUnit(x.Sender.Identity, x.Sender.Credential), parseUnit(x.Receiver.Identity, x.Receiver.Credential)
	sealed, _, err := frame.Seal(nil, sender.keys, wsmp.PSID(x.PSID), x.Payload, tick, pseudonym.Nonce(x.Nonce))
	same(t, "frame", testutil.Must(sealed, err), x.Frames[0].WSM)
	entry := testutil.Must(p.ParseEntry(x.Entry))
	id := entry.ID()
	same(t, "entry", testutil.Must(testutil.Must(issuer.Revoke(x.Sender.real(), entry.First(), entry.Last())).MarshalBinary()), x.Entry)
	same(t, "entry id", id[:], x.EntryID)

	dir := &vectorDirectory{pseudonym.Record{Vehicle: x.Sender.real()}, issuer.Locator(x.Sender.real())}
	for _, want := range x.Frames {
		if want.Revoked {
			testutil.Must(receiver.blacklist.Add(entry))
			dir.Revoked, dir.RevokedFrom = true, entry.First()
		}
		f, reason := frame.Open(receiver.verifier, want.WSM, pseudonym.Tick(want.Now))
		if string(reason) != want.Reason || reason == pseudonym.Accepted && !bytes.Equal(f.Payload, x.Payload) {
			t.Errorf("%s: got %q with payload %q, want %q", want.Name, reason, f.Payload, want.Reason)
		}
		finding, err := issuer.Trace(uint32(f.PSID), f.Data, dir)
		if string(finding.Verdict) != want.Verdict || (err != nil) != (want.Verdict == "") {
			t.Errorf("%s: traced as %q, %v; want %q", want.Name, finding.Verdict, err, want.Verdict)
		}
	}
}
