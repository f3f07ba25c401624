package daemon

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/v2vauth/obud/clock"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/pseudonym"
)

// A keyring holds the few periods around now ready for use, each with its
// blacklist index. The rest stay on disk. Frames read it without a lock.
type keyring struct {
	unit     *keystore.Unit
	params   pseudonym.Params
	list     *entryList
	lost     func(error) // told of each unreadable credential
	ready    atomic.Pointer[[]readyPeriod]
	examiner func() *pseudonym.Verifier // for sealedAt; made at the first call

	mu sync.Mutex
	// held is every period that the unit has. A value is nil unless the disk
	// refused the credential, which then lives here alone.
	held map[pseudonym.Period]*pseudonym.Credential
}

type readyPeriod struct {
	keys  *pseudonym.Keys
	index *pseudonym.Index

	credential *pseudonym.Credential // to write back, if its file vanishes
}

// maxUnsaved bounds the credentials that are kept in memory while the disk is full.
const maxUnsaved = uplink.MaxCredentials

// putBatch is how many credentials are stored, or refused, together.
const putBatch = 48

func newKeyring(unit *keystore.Unit, list *entryList, lost func(error)) (*keyring, error) {
	k := &keyring{unit: unit, params: unit.Identity.Params(), list: list, lost: lost, held: map[pseudonym.Period]*pseudonym.Credential{}}
	k.ready.Store(new([]readyPeriod))
	k.examiner = sync.OnceValue(func() *pseudonym.Verifier { return pseudonym.NewVerifier(k.params, k.unindexed) })
	periods, err := unit.Periods()
	for _, n := range periods {
		k.held[n] = nil
	}
	return k, err
}

func (k *keyring) find(n pseudonym.Period) (*pseudonym.Keys, *pseudonym.Index) {
	for _, r := range *k.ready.Load() {
		if r.keys.Period() == n {
			return r.keys, r.index
		}
	}
	return nil, nil
}

// lookup is a pseudonym.Keyring. It waits for the disk only if the clock or the
// credentials have just arrived, before advance has seen them.
func (k *keyring) lookup(n pseudonym.Period) (*pseudonym.Keys, *pseudonym.Index) {
	if keys, index := k.find(n); keys != nil {
		return keys, index
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.prepare(n)
	return k.find(n)
}

// advance readies the periods that frames can belong to around a tick, and drops
// the others. It looks far enough ahead that a period's first frame never waits.
func (k *keyring) advance(now pseudonym.Tick) {
	reach := pseudonym.Tick((k.params.Freshness + 3*time.Second) / pseudonym.TickLength)
	first, last := k.params.PeriodOf(now-reach), k.params.PeriodOf(now+reach)
	k.mu.Lock()
	defer k.mu.Unlock()
	k.drop(func(n pseudonym.Period) bool { return n < first || n > last })
	for n := first; n <= last; n++ {
		k.prepare(n)
	}
}

func (k *keyring) drop(unwanted func(pseudonym.Period) bool) {
	gone := func(r readyPeriod) bool { return unwanted(r.keys.Period()) }
	if ready := *k.ready.Load(); slices.ContainsFunc(ready, gone) {
		ready = slices.DeleteFunc(slices.Clone(ready), gone)
		k.ready.Store(&ready)
	}
}

func (k *keyring) prepare(n pseudonym.Period) {
	c, held := k.held[n]
	if keys, _ := k.find(n); keys != nil || !held {
		return
	}
	var err error
	if c == nil {
		c, err = k.unit.Credential(n)
	}
	var keys *pseudonym.Keys
	if err == nil {
		keys, err = pseudonym.NewKeys(c)
	}
	if err != nil {
		k.lose(n, err)
		return
	}
	ready := append(slices.Clone(*k.ready.Load()), readyPeriod{keys, k.list.index(n), c})
	k.ready.Store(&ready)
}

// lose forgets a period that cannot be read. A shortage of memory or descriptors
// is no reason to: the file is good, and out of coverage nothing could replace it.
func (k *keyring) lose(n pseudonym.Period, err error) {
	if errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.ENOMEM) {
		return
	}
	delete(k.held, n)
	k.lost(err)
}

// scrub reads every credential on disk, so that damage is found while the
// authority may be in reach, and not when the period comes.
func (k *keyring) scrub(stopped func() bool) {
	k.mu.Lock()
	held := maps.Clone(k.held)
	k.mu.Unlock()
	for n, unsaved := range held {
		if unsaved != nil || stopped() {
			continue
		}
		if _, err := k.unit.Credential(n); err != nil {
			k.mu.Lock()
			if _, stillHeld := k.held[n]; stillHeld {
				k.lose(n, err)
			}
			k.mu.Unlock()
		}
	}
}

// put stores credentials, in order. It keeps what it may of those that the disk
// refuses in memory, so that a full disk does not silence the vehicle.
func (k *keyring) put(creds []*pseudonym.Credential) (err error) {
	stored := 0
	for batch := range slices.Chunk(creds, putBatch) {
		if err = k.unit.Put(batch); err != nil {
			break
		}
		stored += len(batch)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, c := range creds[:stored] {
		k.held[c.Period()] = nil
	}
	room := maxUnsaved - len(k.unsaved())
	for _, c := range creds[stored:] {
		if _, held := k.held[c.Period()]; !held && room > 0 {
			k.held[c.Period()] = c
			room--
		}
	}
	return err
}

func (k *keyring) unsaved() (creds []*pseudonym.Credential) {
	for _, c := range k.held {
		if c != nil {
			creds = append(creds, c)
		}
	}
	return creds
}

func (k *keyring) hasUnsaved() bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return len(k.unsaved()) > 0
}

// save tries again to store what the disk refused, the soonest needed first.
func (k *keyring) save() error {
	k.mu.Lock()
	creds := k.unsaved()
	k.mu.Unlock()
	slices.SortFunc(creds, func(a, b *pseudonym.Credential) int { return cmp.Compare(a.Period(), b.Period()) })
	return k.put(creds)
}

// eraseBefore goes by the disk's listing, so as to erase damaged files too.
func (k *keyring) eraseBefore(first pseudonym.Period) error {
	k.mu.Lock()
	maps.DeleteFunc(k.held, func(n pseudonym.Period, _ *pseudonym.Credential) bool { return n < first })
	k.drop(func(n pseudonym.Period) bool { return n < first })
	k.mu.Unlock()
	periods, err := k.unit.Periods()
	if err != nil {
		return err
	}
	spent, _ := slices.BinarySearch(periods, first)
	return k.unit.Erase(periods[:spent])
}

// gap returns the first run of periods from first to last that the unit lacks.
// Its length is zero, and its start last+1, if there is none.
func (k *keyring) gap(first, last pseudonym.Period) (start pseudonym.Period, length int) {
	k.mu.Lock()
	defer k.mu.Unlock()
	has := func(n pseudonym.Period) bool { _, held := k.held[n]; return held }
	for start = first; start <= last && has(start); {
		start++
	}
	for n := start; n <= last && !has(n); n++ {
		length++
	}
	return start, length
}

func (k *keyring) holds(n pseudonym.Period) bool {
	_, length := k.gap(n, n)
	return length == 0
}

// sealedAt is Verifier.SealedAt for a frame of any period that the unit holds. It
// does not make that period ready, which would cost a blacklist index.
func (k *keyring) sealedAt(psid uint32, data []byte) (pseudonym.Tick, bool) {
	return k.examiner().SealedAt(psid, data)
}

func (k *keyring) unindexed(n pseudonym.Period) (*pseudonym.Keys, *pseudonym.Index) {
	keys, _ := k.find(n)
	if keys == nil && k.holds(n) {
		if c, err := k.unit.Credential(n); err == nil {
			keys, _ = pseudonym.NewKeys(c)
		}
	}
	return keys, nil
}

func (k *keyring) count() int {
	k.mu.Lock()
	defer k.mu.Unlock()
	return len(k.held)
}

func (k *keyring) oldest() (oldest pseudonym.Period, ok bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for n := range k.held {
		if !ok || n < oldest {
			oldest, ok = n, true
		}
	}
	return oldest, ok
}

// setClockFloor tells the clock that the time cannot be earlier than the keys.
func (k *keyring) setClockFloor(c *clock.Clock) {
	if oldest, ok := k.oldest(); ok {
		c.SetFloor(k.params.PeriodStart(oldest - 1).Time())
	}
}

// reindex puts new blacklist entries into force in the ready periods.
func (k *keyring) reindex() {
	k.mu.Lock()
	defer k.mu.Unlock()
	ready := slices.Clone(*k.ready.Load())
	for i := range ready {
		ready[i].index = k.list.index(ready[i].keys.Period())
	}
	k.ready.Store(&ready)
}

// listed reports whether the unit's own entry is on the blacklist.
func (k *keyring) listed() bool {
	return slices.ContainsFunc(*k.ready.Load(), func(r readyPeriod) bool { return r.index.Lists(r.keys) })
}
