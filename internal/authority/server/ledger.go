package server

import (
	"encoding/json"
	"fmt"
	"slices"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/uplink"
)

// maxRemembered is how many displaced runs, and how many abandoned ones, a ledger keeps.
const maxRemembered = 8

// A ledger is what the authority remembers of the runs that have used one key. It
// rests on two facts about a single unit: its runs never overlap, since the keystore
// is locked, and its history only grows.
type ledger struct {
	// Turn changes with the holder, and a check-in counts only if it quotes Turn. So a
	// run that counts was alive after the last change, and a delayed request from a
	// run that has ended changes nothing.
	Turn      uplink.Mark   `json:"turn"`
	Holder    uplink.Mark   `json:"holder"`    // the last run to check in
	Displaced []uplink.Mark `json:"displaced"` // the holders before it

	Line      uplink.Mark   `json:"line"`
	Head      place         `json:"head"`      // the last run that is on the unit's disk
	Boot      uplink.Mark   `json:"boot"`      // Head's
	Settled   place         `json:"settled"`   // the last run that a power cut cannot have undone
	Abandoned []uplink.Mark `json:"abandoned"` // heads that the unit seemed to have lost by accident
}

// A place is a run and its number in a history. The zero place is in every history.
type place struct {
	Count uint32      `json:"count"`
	Run   uplink.Mark `json:"run"`
}

// missingFrom is false for a place too far back for h to name, which is what an
// authority that was restored from a backup remembers.
func (p place) missingFrom(h uplink.History) bool {
	unnamed := h.Count - uint32(len(h.Marks))
	return p.Count > h.Count || p.Count > unnamed && h.Marks[p.Count-unnamed-1] != p.Run
}

func readLedger(runs store.Runs) (l ledger, err error) {
	if len(runs.Ledger) > 0 {
		if err := json.Unmarshal(runs.Ledger, &l); err != nil {
			return l, fmt.Errorf("the record of %q's runs is unreadable: %w", runs.Name, err)
		}
	}
	return l, nil
}

// An outcome is what a check-in did to a ledger. The zero outcome is a refusal.
type outcome struct {
	accepted bool
	changed  bool
	rewound  bool   // the unit has lost history, in a way that an accident explains
	evidence string // of a second unit
}

func (l *ledger) checkIn(c uplink.CheckIn) outcome {
	h := c.History
	saved := len(h.Marks) > 0 && h.Marks[len(h.Marks)-1] == c.Run
	if c.Run == l.Holder && c.Run == l.Head.Run { // a repeat, or word that it has settled
		settles := saved && c.Settled && l.Settled != l.Head
		if settles {
			l.Settled = l.Head
		}
		return outcome{accepted: true, changed: settles}
	}
	if c.Turn != l.Turn {
		return outcome{}
	}

	// A unit whose record was damaged begins a new line. One whose storage lost a recent
	// write at a power cut has rebooted. Either is forgiven until the lost run comes back.
	sameLine := h.Line == l.Line
	lostHead := l.Head != place{} && (!sameLine || l.Head.missingFrom(h))
	switch {
	case slices.Contains(l.Displaced, c.Run):
		return outcome{evidence: "two units ran at the same time"}
	case slices.ContainsFunc(h.Marks, func(m uplink.Mark) bool { return slices.Contains(l.Abandoned, m) }):
		return outcome{evidence: "two units took turns"}
	case sameLine && (l.Settled.missingFrom(h) || lostHead && c.Boot == l.Boot):
		return outcome{evidence: "a unit ran from an older copy of the keystore"}
	}

	if c.Run != l.Holder && l.Holder != (uplink.Mark{}) {
		l.Displaced = remember(l.Displaced, l.Holder)
	}
	l.Turn, l.Holder = uplink.NewMark(), c.Run
	if saved {
		if lostHead {
			l.Abandoned = remember(l.Abandoned, l.Head.Run)
		}
		l.Line, l.Head, l.Boot = h.Line, place{h.Count, c.Run}, c.Boot
		if c.Settled {
			l.Settled = l.Head
		} else if !sameLine {
			l.Settled = place{}
		}
	}
	return outcome{accepted: true, changed: true, rewound: saved && lostHead}
}

func remember(marks []uplink.Mark, m uplink.Mark) []uplink.Mark {
	return append(marks[max(0, len(marks)+1-maxRemembered):], m)
}

// wantsCheckIn reports whether a run's standing is out of date.
func (l *ledger) wantsCheckIn(run uplink.Mark, s uplink.Standing, cloned bool) bool {
	switch s {
	case uplink.Unannounced:
		return true
	case uplink.CheckingIn:
		return cloned || slices.Contains(l.Displaced, run)
	case uplink.Alone:
		return cloned || run != l.Holder
	case uplink.Cloned:
		return !cloned
	}
	return false
}
