package daemon

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/keystore"
)

const (
	addressesNote = "addresses"
	maxProven     = 4
)

// An addressBook is where the authority may be. The authority's word only adds to the
// addresses that have worked and those of the enrolment token, so a mistake in it
// cannot strand the unit.
type addressBook struct {
	token    []string
	notes    keystore.Notes
	warnings *warnings
	log      hclog.Logger
	changed  bell
	heard    atomic.Bool // the authority has given a list, which an older one never does

	mu           sync.Mutex
	known, saved knownAddresses
}

// knownAddresses is empty until the authority gives a list that is not the token's.
// Its slices are replaced, never changed.
type knownAddresses struct {
	Given  []string `json:"given"`  // the authority's latest list
	Proven []string `json:"proven"` // where it has answered, latest first
}

func (k knownAddresses) equal(other knownAddresses) bool {
	return slices.Equal(k.Given, other.Given) && slices.Equal(k.Proven, other.Proven)
}

func newAddressBook(unit *keystore.Unit, warn *warnings, log hclog.Logger) *addressBook {
	b := &addressBook{token: unit.Addresses, notes: unit.Notes, warnings: warn, log: log, changed: newBell()}
	note, err := b.notes.Note(addressesNote)
	var k knownAddresses
	if note != nil {
		err = errors.Join(json.Unmarshal(note, &k), uplink.CheckAddresses(k.Given), uplink.CheckAddresses(k.Proven))
	}
	if err != nil {
		log.Warn("the addresses that the authority gave are unreadable; using the enrolment token's", "error", err)
	} else {
		b.known, b.saved = k, k
	}
	return b
}

// AuthorityAddresses returns where a unit's authority last said that it is, and where
// it last answered.
func AuthorityAddresses(unit *keystore.Unit) []string {
	known := newAddressBook(unit, nil, hclog.NewNullLogger()).known
	switch {
	case known.Given == nil:
		return unit.Addresses
	case slices.Contains(known.Given, known.Proven[0]):
		return known.Given
	}
	return append(known.Given, known.Proven[0])
}

// all returns the addresses in the order in which to try them.
func (b *addressBook) all() (addresses []string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	last := b.known.Proven[:min(1, len(b.known.Proven))]
	for _, a := range slices.Concat(last, b.known.Given, b.known.Proven, b.token) {
		if !slices.Contains(addresses, a) {
			addresses = append(addresses, a)
		}
	}
	return addresses
}

// learn takes the list that the authority gave at an address.
func (b *addressBook) learn(at string, given []string) {
	b.heard.Store(true)
	b.mu.Lock()
	defer b.mu.Unlock()
	old := b.known
	if old.Given == nil && slices.Equal(given, b.token) {
		return
	}
	others := slices.DeleteFunc(slices.Clone(old.Proven), func(a string) bool { return a == at })
	b.known = knownAddresses{given, append([]string{at}, others[:min(len(others), maxProven-1)]...)}
	if !b.known.equal(old) {
		b.changed.ring()
	}
}

// tag names the authority's list that a restart would find.
func (b *addressBook) tag() uplink.AddressTag {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.saved.Given == nil {
		return uplink.TagOf(b.token)
	}
	return uplink.TagOf(b.saved.Given)
}

// run stores each change, off the path of the answer that brought it.
func (b *addressBook) run(ctx context.Context) {
	for wait := 24 * time.Hour; sleep(ctx, wait, b.changed); {
		wait = 24 * time.Hour
		if b.save() != nil {
			wait = time.Minute
		}
	}
	_ = b.save() // it has warned
}

func (b *addressBook) save() error {
	b.mu.Lock()
	known, saved := b.known, b.saved
	b.mu.Unlock()
	if known.equal(saved) {
		return nil
	}
	note, _ := json.Marshal(known)
	err := b.notes.SetNote(addressesNote, note)
	b.warnings.set("addresses_store", "cannot store the authority's new addresses, so a restart would lose them", err)
	if err != nil {
		return err
	}
	if !slices.Equal(known.Given, saved.Given) {
		b.log.Info("learned the authority's addresses", "addresses", known.Given)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.saved = known
	return nil
}
