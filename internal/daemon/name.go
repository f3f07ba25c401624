package daemon

import (
	"cmp"
	"context"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/keystore"
)

const nameNote = "name"

// VehicleName returns what the authority last called a unit's vehicle.
func VehicleName(unit *keystore.Unit) string {
	note, _ := unit.Note(nameNote) // if it is lost, the authority says it again
	return cmp.Or(string(note), unit.Name)
}

// A nameplate follows the vehicle's name through renames. The name is only shown,
// so a failure to store it raises no warning.
type nameplate struct {
	notes   keystore.Notes
	log     hclog.Logger
	name    atomic.Pointer[string]
	saved   string // only run uses it
	changed bell
}

func newNameplate(unit *keystore.Unit, log hclog.Logger) *nameplate {
	n := &nameplate{notes: unit.Notes, log: log, saved: VehicleName(unit), changed: newBell()}
	n.name.Store(new(n.saved))
	return n
}

func (n *nameplate) get() string { return *n.name.Load() }

func (n *nameplate) answered(answer http.Header) {
	if name, ok := uplink.NameIn(answer); ok {
		n.name.Store(&name)
		n.changed.ring()
	}
}

// run stores each change, off the path of the answer that brought it.
func (n *nameplate) run(ctx context.Context) {
	for sleep(ctx, 24*time.Hour, n.changed) {
		n.save()
	}
	n.save()
}

func (n *nameplate) save() {
	name := n.get()
	if name == n.saved {
		return
	}
	if err := n.notes.SetNote(nameNote, []byte(name)); err != nil {
		n.log.Warn("cannot store the vehicle's new name", "vehicle", name, "error", err)
		return
	}
	n.saved = name
	n.log.Info("the authority has renamed this vehicle", "vehicle", name)
}
