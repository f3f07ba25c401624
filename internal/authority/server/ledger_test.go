package server

import (
	"encoding/json"
	"flag"
	"math/rand/v2"
	"testing"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/uplink"
)

var lives = flag.Int("lives", 300, "units in TestNoAccidentOfOneUnitIsEvidence")

// A modelUnit does what the daemon does, one step at a time.
type modelUnit struct {
	disk    uplink.History
	durable []uplink.History // what a power cut may leave: the last settled history, and those since
	claim   uplink.CheckIn
	saved   bool
}

func newModelUnit() *modelUnit {
	u := &modelUnit{}
	u.damage()
	u.reboot()
	return u
}

func (u *modelUnit) damage() {
	u.disk = uplink.History{Line: uplink.NewMark()}
	u.durable = []uplink.History{u.disk}
}

func (u *modelUnit) restart() {
	u.claim, u.saved = uplink.CheckIn{Run: uplink.NewMark(), Boot: u.claim.Boot, History: u.disk}, false
}

func (u *modelUnit) reboot() {
	u.claim.Boot = uplink.NewMark()
	u.durable = []uplink.History{u.disk}
	u.restart()
}

// save writes the history. A write may land and still report an error.
func (u *modelUnit) save(reported bool) {
	if u.saved {
		return
	}
	u.disk = u.claim.History.With(u.claim.Run)
	u.durable = append(u.durable, u.disk)
	if reported {
		u.claim.History, u.saved = u.disk, true
	}
}

func (u *modelUnit) settle() {
	if u.saved {
		u.claim.Settled, u.durable = true, []uplink.History{u.disk}
	}
}

// copied returns a unit on another board, with a copy of u's card.
func (u *modelUnit) copied() *modelUnit {
	c := &modelUnit{disk: u.disk}
	c.reboot()
	return c
}

// announce checks in with nothing lost.
func (u *modelUnit) announce(l *ledger) string {
	u.claim.Turn = l.Turn
	return l.checkIn(u.claim).evidence
}

// drive is a whole run, which lasts long enough to settle or not.
func (u *modelUnit) drive(l *ledger, long bool) string {
	u.reboot()
	u.save(true)
	if long {
		u.settle()
	}
	return u.announce(l)
}

func TestNoAccidentOfOneUnitIsEvidence(t *testing.T) {
	accepted, rewound := 0, 0
	for seed := range *lives {
		random := rand.New(rand.NewPCG(uint64(seed), 0))
		u, l, backups := newModelUnit(), ledger{}, [][]byte{nil}
		var sent []uplink.CheckIn
		deliver := func(c uplink.CheckIn) {
			o := l.checkIn(c)
			if o.evidence != "" {
				t.Fatalf("seed %d: %s\n%+v\n%+v", seed, o.evidence, c, l)
			}
			if o.accepted {
				accepted++
			}
			if o.rewound {
				rewound++
			}
		}
		for range 400 {
			switch random.IntN(20) {
			case 0, 1: // kill -9, at any point
				u.restart()
			case 2: // a power cut, on a card that loses its last writes
				u.disk = u.durable[random.IntN(len(u.durable))]
				u.reboot()
			case 3, 4, 5, 6:
				u.save(random.IntN(4) > 0)
			case 7:
				u.settle()
			case 8, 9, 10, 11, 12: // an exchange
				deliver(u.claim)
				sent, u.claim.Turn = append(sent, u.claim), l.Turn
			case 13: // the answer is lost
				deliver(u.claim)
			case 14: // the request is held up
				sent = append(sent, u.claim)
			case 15, 16: // an old request arrives, perhaps again
				if len(sent) > 0 {
					deliver(sent[max(0, len(sent)-1-random.IntN(10))])
				}
			case 17:
				backups = append(backups, testutil.Must(json.Marshal(l)))
			case 18: // a restore, which breaks every connection
				if random.IntN(4) == 0 {
					l, sent = testutil.Must(readLedger(store.Runs{Ledger: backups[random.IntN(len(backups))]})), nil
				}
			case 19:
				if random.IntN(4) == 0 {
					u.damage()
					u.restart()
				}
			}
		}
	}
	if accepted < 50**lives || rewound < *lives {
		t.Errorf("only %d check-ins were accepted, and %d had lost history", accepted, rewound)
	}
}

func TestTwoUnitsAreEvidence(t *testing.T) {
	type pair struct {
		l    *ledger
		a, b *modelUnit
	}
	for name, steps := range map[string]func(p pair) []string{
		"together": func(p pair) []string { return []string{p.b.drive(p.l, false), p.a.announce(p.l)} },
		"together, on disks that refuse writes": func(p pair) []string {
			p.a.restart()
			return []string{p.a.announce(p.l), p.b.announce(p.l), p.a.announce(p.l)}
		},
		"the copy after the original": func(p pair) []string { return []string{p.a.drive(p.l, true), p.b.drive(p.l, false)} },
		"the original after the copy": func(p pair) []string { return []string{p.b.drive(p.l, true), p.a.drive(p.l, false)} },
		"a copy that cannot write":    func(p pair) []string { return []string{p.a.drive(p.l, true), p.b.announce(p.l)} },
		"short turns": func(p pair) []string {
			return []string{p.a.drive(p.l, false), p.b.drive(p.l, false), p.a.drive(p.l, false)}
		},
		"a short turn each on one machine": func(p pair) []string {
			first := p.a.drive(p.l, false)
			p.b.claim.Boot = p.a.claim.Boot
			return []string{first, p.b.announce(p.l)}
		},
		"a copy whose history is erased": func(p pair) []string {
			p.b.damage()
			return []string{p.b.drive(p.l, true), p.a.drive(p.l, true)}
		},
		"the original after many runs of the copy": func(p pair) (found []string) {
			for range 3 * uplink.MaxHistory {
				found = append(found, p.b.drive(p.l, true))
			}
			return append(found, p.a.drive(p.l, false))
		},
	} {
		p := pair{l: new(ledger), a: newModelUnit()}
		p.a.drive(p.l, true)
		p.b = p.a.copied()
		found := steps(p)
		for i, evidence := range found {
			if (evidence != "") != (i == len(found)-1) {
				t.Errorf("%s: the evidence at each step is %q", name, found)
			}
		}
	}
}

// FuzzCheckIn demands that whatever parses encodes to the same bytes, and can be judged.
func FuzzCheckIn(f *testing.F) {
	u, l := newModelUnit(), ledger{}
	for range uplink.MaxHistory + 2 {
		u.drive(&l, true)
		f.Add(testutil.Must(u.claim.MarshalBinary()))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		var r uplink.Receipt
		if r.UnmarshalBinary(b) == nil && string(testutil.Must(r.MarshalBinary())) != string(b) {
			t.Errorf("%x reads as %+v", b, r)
		}
		var c uplink.CheckIn
		if c.UnmarshalBinary(b) != nil {
			return
		}
		if string(testutil.Must(c.MarshalBinary())) != string(b) {
			t.Errorf("%x reads as %+v", b, c)
		}
		l := testutil.Must(readLedger(store.Runs{Ledger: testutil.Must(json.Marshal(l))}))
		c.Turn = l.Turn
		if o := l.checkIn(c); !o.accepted && o.evidence == "" {
			t.Errorf("%+v quotes the turn, and is not judged", c)
		}
	})
}
