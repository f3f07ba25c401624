package daemon

import (
	"bytes"
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/crypto/blake2b"

	"github.com/v2vauth/obud/cluster"
)

// One note lists the seats, and each seat's keys are in a note of their own.
const (
	clustersNote        = "clusters"
	clustersNoteVersion = 1
)

type clusterIndex struct {
	Version int     `json:"version"`
	Seats   []*seat `json:"seats"`
}

func seatNote(st *seat) string {
	sum := blake2b.Sum256([]byte(st.Seat))
	return "cluster-" + hex.EncodeToString(sum[:8])
}

// clusterFiles is what the keystore holds.
type clusterFiles struct {
	mu    sync.Mutex // taken before clusters.mu
	index []byte
	notes []string
}

// load restores what it can. The authority gives the rest again.
func (c *clusters) load() {
	c.due, c.unsaved, c.follower.turn = newBell(), newBell(), make(chan struct{}, 1)
	var index clusterIndex
	data, err := c.unit.Note(clustersNote)
	if data != nil {
		err = json.Unmarshal(data, &index)
		if index.Version > clustersNoteVersion {
			err = fmt.Errorf("the list of clusters has version %d and this obud reads version %d; upgrade obud", index.Version, clustersNoteVersion)
		}
	}
	if err == nil {
		c.seats, c.files.index = slices.DeleteFunc(index.Seats, func(st *seat) bool { return st == nil }), data
	}
	for _, st := range c.seats {
		c.files.notes = append(c.files.notes, seatNote(st))
		data, readErr := c.unit.Note(seatNote(st))
		if data != nil && !st.Leaving {
			st.member, readErr = cluster.ParseMember(c.memberConfig(), data)
		}
		err = errors.Join(err, readErr)
	}
	if err != nil {
		c.log.Warn("cannot restore a cluster; it will be fetched again", "error", err)
	}
}

// keepSaved keeps the disk out of the way of the send and receive paths.
func (c *clusters) keepSaved(ctx context.Context) {
	for wait, running := time.Hour, true; running; {
		running = sleep(ctx, wait, c.unsaved)
		wait = time.Hour
		if !c.save() {
			wait = maxBackoff
		}
	}
}

// save erases spent keys, then writes the index, then new keys. So no crash
// leaves keys that the index does not lead to.
func (c *clusters) save() (ok bool) {
	c.files.mu.Lock()
	defer c.files.mu.Unlock()

	c.mu.Lock()
	var index []byte
	if len(c.seats) > 0 {
		index, _ = json.Marshal(clusterIndex{clustersNoteVersion, c.seats})
	}
	var notes []string
	changed := map[*seat][]byte{}
	for _, st := range c.seats {
		if st.Leaving {
			continue
		}
		// A seat with no member keeps its note, which the next start may be able to read.
		notes = append(notes, seatNote(st))
		if st.changed && st.member != nil {
			changed[st], _ = st.member.MarshalBinary()
			st.changed = false
		}
	}
	c.mu.Unlock()

	var err error
	for _, old := range c.files.notes {
		if slices.Contains(notes, old) {
			continue
		}
		if eraseErr := c.unit.SetNote(old, nil); eraseErr != nil {
			err, notes = eraseErr, append(notes, old)
		}
	}
	c.files.notes = notes
	if err == nil && !bytes.Equal(index, c.files.index) {
		if err = c.unit.SetNote(clustersNote, index); err == nil {
			c.files.index = index
		}
	}
	for st, keys := range changed {
		c.mu.Lock()
		note := seatNote(st)
		c.mu.Unlock()
		if err == nil {
			err = c.unit.SetNote(note, keys)
		}
		if err != nil {
			c.mu.Lock()
			st.changed = true
			c.mu.Unlock()
		}
	}
	c.warnings.set("clusters_store", "cannot store the clusters, so a restart will need the authority", err)
	return err == nil
}
