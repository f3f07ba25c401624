package pseudonym

import "sync"

// The neighbour cache holds 512 senders, in about 280 kB. A channel carries fewer than 300.
const neighbourSets, neighbourWays = 32, 16

// heldKeys are one sender's k_j, for each K_j that the receiver holds, in order of j.
type heldKeys [v2HeldKeys]sipKey

// A neighbour is a sender as one set of Keys sees it.
type neighbour struct {
	keys   uint64 // Keys.serial, which is never zero
	handle handle
}

// A neighbourCache spares a receiver deriving a sender's keys for every frame. It holds no
// verdict: each frame's tags are checked afresh. Only accepted frames enter it or keep an
// entry alive, so forgeries that fail cannot push the real neighbours out.
type neighbourCache struct {
	mu   sync.Mutex
	uses uint64
	sets [neighbourSets]struct {
		names    [neighbourWays]neighbour
		lastUsed [neighbourWays]uint64
	}
	keys *[neighbourSets][neighbourWays]heldKeys // nil in a profile without tags
}

// find returns n's set, and its place there or -1. A handle's first byte is pseudorandom.
func (c *neighbourCache) find(n *neighbour) (set, way int) {
	set = int(n.handle[0]) % neighbourSets
	for way := range c.sets[set].names {
		if name := &c.sets[set].names[way]; name.handle.link() == n.handle.link() && *name == *n {
			return set, way
		}
	}
	return set, -1
}

// load copies a neighbour's keys, if they are there.
func (c *neighbourCache) load(n *neighbour, keys *heldKeys) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	set, way := c.find(n)
	if way >= 0 {
		*keys = c.keys[set][way]
	}
	return way >= 0
}

// keep notes an accepted frame. A new sender replaces the one of its set that was heard longest ago.
func (c *neighbourCache) keep(n *neighbour, keys *heldKeys) {
	c.mu.Lock()
	defer c.mu.Unlock()
	set, way := c.find(n)
	s := &c.sets[set]
	if way < 0 {
		way = 0
		for i, used := range s.lastUsed {
			if used < s.lastUsed[way] {
				way = i
			}
		}
		s.names[way], c.keys[set][way] = *n, *keys
	}
	c.uses++
	s.lastUsed[way] = c.uses
}
