package pseudonym

import (
	"sync"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
)

func (u *unit) knows(sender *unit, tick Tick) bool {
	n := u.fleet.params.PeriodOf(tick)
	return u.verifier.near.load(&neighbour{u.keys(n).serial, sender.keys(n).cred.handle}, new(heldKeys))
}

func TestOnlyAcceptedFramesEnterTheNeighbourCache(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		if !f.params.Profile.hasTags() {
			return
		}
		sender, receiver, n := f.enrol(), f.enrol(), f.params.PeriodOf(noon)
		in := &insider{Keys: sender.keys(n), bytes: f.bytes}
		refuseForgeries := func() {
			for _, j := range receiver.keys(n).held {
				d := in.write(noon)
				d.setTag(j, d.scheme.read(d.Tags, j)^1)
				receiver.expect(BadTags, d.finish(), noon)
			}
			if d := in.write(noon); len(d.Residue) > 0 {
				copy(d.Residue, in.cred.id.modulus)
				d.scheme.write(d.Tags, in.cred.senderKeys, new(d.digest(&d.eno)))
				receiver.expect(BadLegendre, d.finish(), noon)
			}
		}
		if refuseForgeries(); receiver.knows(sender, noon) {
			t.Fatal("a refused frame entered the cache")
		}
		if receiver.expect(Accepted, sender.seal(nil, noon), noon); !receiver.knows(sender, noon) {
			t.Fatal("an accepted frame did not enter the cache")
		}
		refuseForgeries()
		receiver.expect(Accepted, sender.seal(nil, noon), noon)
		testutil.Must(receiver.blacklist.Add(sender.revoke(noon)))
		receiver.expect(Blacklisted, sender.seal(nil, noon), noon)
	})
}

// After a rejoin a unit holds other tag keys for the same period, and hears the same handles.
func TestNeighbourCacheFollowsTheReceiversKeys(t *testing.T) {
	f := newFleet2(t, Compact, DefaultThreshold)
	sender, receiver, n := f.enrol(), f.enrol(), f.params.PeriodOf(noon)
	receiver.expect(Accepted, sender.seal(nil, noon), noon)
	receiver.held[n] = f.enrol().keys(n)
	receiver.expect(Accepted, sender.seal(nil, noon), noon)
}

func TestNeighbourCacheDropsTheLongestSilent(t *testing.T) {
	c := neighbourCache{keys: new([neighbourSets][neighbourWays]heldKeys)}
	name := func(i int) *neighbour { return &neighbour{keys: 1, handle: handle{handleSize - 1: byte(i)}} }
	for i := range neighbourWays + 1 {
		c.keep(name(i), &heldKeys{{byte(i)}})
		c.keep(name(0), &heldKeys{})
	}
	for i := range neighbourWays + 1 {
		var keys heldKeys
		if found := c.load(name(i), &keys); found != (i != 1) || found && keys[0][0] != byte(i) {
			t.Errorf("neighbour %d: found is %v, with the keys of %d", i, found, keys[0][0])
		}
	}
}

func TestMoreNeighboursThanTheCacheHoldsAreAllAccepted(t *testing.T) {
	f := newFleet2(t, Compact, DefaultThreshold)
	receiver, n := f.enrol(), f.params.PeriodOf(noon)
	keys := receiver.keys(n)
	v := NewVerifier(f.params, func(Period) (*Keys, *Index) { return keys, nil })
	var frames [3][][]byte
	for range 700 {
		for i, data := range f.enrol().hear(len(frames), noon) {
			frames[i] = append(frames[i], data)
		}
	}
	var wg sync.WaitGroup
	for _, list := range frames {
		wg.Go(func() {
			for _, data := range list {
				if _, reason := v.Verify(testPSID, data, noon); reason != Accepted {
					t.Errorf("a frame was dropped as %q", reason)
				}
			}
		})
	}
	wg.Wait()
}
