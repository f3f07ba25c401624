package daemon

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/format/bsm"
	"github.com/v2vauth/obud/internal/uplink"
)

// maxBSMSources is far above the people that one roadside unit sends PSMs for. Past
// it the longest silent is forgotten, and gets a new id if it comes back.
const maxBSMSources = 1024

// A bsmSource is one vehicle or person, as the application names it.
type bsmSource struct {
	kind bsm.Type
	id   bsm.ID
}

// A bsmAlias is what goes on the air for a source. Epochs are numbered from 1.
type bsmAlias struct {
	drawnIn uint64 // the epoch of id and counts
	id      bsm.ID
	// counts has the next count for each cluster, and for broadcasts under "". With one
	// count for all, a cluster's messages would look like losses to everyone outside it.
	counts map[string]uint8

	exposedIn uint64 // the last epoch in which the application's own id was broadcast
	lastUse   uint64
}

// bsmIDs changes the id and count in BSMs and PSMs when the keys change, or else warns
// if the application does not. It outlives enrolments, and transmitter.mu guards it.
type bsmIDs struct {
	rotate func() bool
	warn   func(text string) // empty text ends the warning

	sources  map[bsmSource]*bsmAlias
	epoch    uint64
	linkedIn uint64 // the last epoch that an id from an earlier one was broadcast in
	uses     uint64
}

func newBSMIDs(d *Daemon) bsmIDs {
	return bsmIDs{
		sources: map[bsmSource]*bsmAlias{},
		rotate:  func() bool { return d.settings.Load().RotateBSMIDs },
		warn: func(text string) {
			if s := d.session.Load(); s != nil {
				s.warnings.show("bsm_id", text)
			}
		},
	}
}

// newKeys starts an epoch. The warning ends after a whole epoch without its cause.
func (b *bsmIDs) newKeys() {
	if b.linkedIn < b.epoch {
		b.warn("")
	}
	b.epoch++
}

// A bsmSend is one BSM or PSM on its way out. The zero value stands for any other message.
type bsmSend struct {
	alias    *bsmAlias
	audience string
	count    uint8
	kept     string // why the id was not rewritten, and the fix; empty if it was
}

// prepare returns the payload to seal in place of m's, which it does not change.
func (b *bsmIDs) prepare(m *client.Outgoing) ([]byte, bsmSend) {
	found, ok := bsm.Find(m.Payload)
	if !ok {
		return m.Payload, bsmSend{}
	}
	send := bsmSend{alias: b.aliasOf(bsmSource{found.Type, found.ID()}), kept: whyKept(found, b.rotate())}
	if m.Cluster != "" {
		send.audience, _ = uplink.ClusterName(m.Cluster) // a bad name fails the send
	}
	if send.kept != "" {
		return m.Payload, send
	}

	var random [5]byte
	rand.Read(random[:])
	if send.alias.drawnIn != b.epoch {
		send.alias.drawnIn, send.alias.id, send.alias.counts = b.epoch, bsm.ID(binary.BigEndian.Uint32(random[:])), map[string]uint8{}
	}
	if send.count, ok = send.alias.counts[send.audience]; !ok {
		send.count = random[4]
	}
	payload := bytes.Clone(m.Payload)
	found, _ = bsm.Find(payload)
	found.Set(send.alias.id, send.count)
	return payload, send
}

func whyKept(m bsm.Message, rotate bool) string {
	switch {
	case m.Signed:
		return "obud cannot change a signed message, so turn the application's signing off"
	case m.Trailing:
		return "obud does not change a message that other bytes follow, so have the application send it alone"
	case !rotate:
		return `set bsm_ids = "rotate", or have the application change its id with each period`
	}
	return ""
}

// sent notes that the radio took a message, and returns the id that obud gave it, if any.
// Only this advances the count, since receivers take a gap for loss on the channel.
func (b *bsmIDs) sent(send bsmSend) (id string) {
	a := send.alias
	switch {
	case a == nil:
	case send.kept == "":
		a.counts[send.audience] = send.count + 1
		if a.exposedIn != 0 {
			a.exposedIn = 0
			b.warn("")
		}
		return a.id.String()
	case send.audience == "": // an eavesdropper cannot read a cluster's messages
		if a.exposedIn != 0 && a.exposedIn != b.epoch {
			b.linkedIn = b.epoch
			b.warn("the id in a BSM or PSM has outlived a period, so an eavesdropper can follow this unit by it; " + send.kept)
		}
		a.exposedIn = b.epoch
	}
	return ""
}

func (b *bsmIDs) aliasOf(source bsmSource) *bsmAlias {
	a := b.sources[source]
	if a == nil {
		if len(b.sources) == maxBSMSources {
			b.forgetOldest()
		}
		a = new(bsmAlias)
		b.sources[source] = a
	}
	b.uses++
	a.lastUse = b.uses
	return a
}

func (b *bsmIDs) forgetOldest() {
	var oldest bsmSource
	least := b.uses
	for source, a := range b.sources {
		if a.lastUse <= least {
			oldest, least = source, a.lastUse
		}
	}
	delete(b.sources, oldest)
}
