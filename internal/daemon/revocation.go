package daemon

import (
	"errors"
	"sync/atomic"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/keystore"
)

// Each of these notes exists while the authority's last word was that refusal.
const (
	revokedNote = "revoked"
	unknownNote = "refused"
)

// A revocation is whether the unit knows itself to be revoked, or to be unknown to
// the authority.
type revocation struct {
	unit          *keystore.Unit
	log           hclog.Logger
	flag, unknown atomic.Bool
}

func (r *revocation) known() bool { return r.flag.Load() }

func (r *revocation) load() {
	r.flag.Store(r.read(revokedNote))
	r.unknown.Store(r.read(unknownNote))
}

func (r *revocation) read(name string) bool {
	note, err := r.unit.Note(name)
	if err != nil {
		r.log.Warn("the note of a revocation or refusal is unreadable; the authority will say again", "error", err)
	}
	if errors.Is(err, keystore.ErrDamaged) {
		_ = r.unit.SetNote(name, nil) // if it stays, the next start names it
	}
	return note != nil
}

func (r *revocation) set(revoked bool) {
	if r.flag.Swap(revoked) == revoked {
		return
	}
	if revoked {
		r.log.Error(uplink.ErrRevoked.Error())
	}
	r.write(revokedNote, revoked)
}

func (r *revocation) setUnknown(unknown bool) {
	if r.unknown.Swap(unknown) != unknown {
		r.write(unknownNote, unknown)
	}
}

func (r *revocation) write(name string, exists bool) {
	var note []byte
	if exists {
		note = []byte{1}
	}
	if err := r.unit.SetNote(name, note); err != nil {
		r.log.Warn("cannot record whether the unit is "+name, "error", err)
	}
}
