package daemon

import (
	"errors"
	"sync/atomic"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/keystore"
)

// revokedNote exists once the unit knows that it is revoked.
const revokedNote = "revoked"

// A revocation is whether the unit knows itself to be revoked.
type revocation struct {
	unit *keystore.Unit
	log  hclog.Logger
	flag atomic.Bool
}

func (r *revocation) known() bool { return r.flag.Load() }

func (r *revocation) load() {
	note, err := r.unit.Note(revokedNote)
	if err != nil {
		r.log.Warn("the note of a revocation is unreadable; the authority will say again", "error", err)
	}
	if errors.Is(err, keystore.ErrDamaged) {
		_ = r.unit.SetNote(revokedNote, nil) // if it stays, the next start names it
	}
	r.flag.Store(note != nil)
}

func (r *revocation) set(revoked bool) {
	if r.flag.Swap(revoked) == revoked {
		return
	}
	var note []byte
	if revoked {
		r.log.Error(uplink.ErrRevoked.Error())
		note = []byte{1}
	}
	if err := r.unit.SetNote(revokedNote, note); err != nil {
		r.log.Warn("cannot record whether the unit is revoked", "error", err)
	}
}
