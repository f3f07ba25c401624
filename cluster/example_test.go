package cluster_test

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"log"
	mathrand "math/rand/v2"
	"time"

	"github.com/v2vauth/obud/cluster"
)

// The authority deals shares to two vehicles. They work out the cluster token
// between them, and one sends the other a private message.
func Example() {
	// In a fleet, step secrets come from package pseudonym.
	stepSecret := func(step uint64) [32]byte { return sha256.Sum256(fmt.Append(nil, step)) }
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		log.Fatal(err)
	}
	dealer := cluster.Dealer{SigningKey: private, StepSecret: stepSecret}
	rand.Read(dealer.Secret[:])

	now := time.Unix(1_800_000_000, 0)
	stamp := func() cluster.Stamp {
		s := cluster.Stamp{Tick: uint64(now.UnixMilli() / 100)}
		rand.Read(s.Nonce[:])
		return s
	}
	first := uint64(now.Unix() / 10)
	charter := cluster.Charter{ID: cluster.NewID(stepSecret(first), nil, "platoon"), Threshold: 2, Steps: 6, First: first, Step: 10 * time.Second}
	deal, err := dealer.Deal(charter, 0, first)
	if err != nil {
		log.Fatal(err)
	}

	var members [2]*cluster.Member
	for i := range members {
		grant, err := deal.Grant(uint32(i), stamp().Tick)
		if err != nil {
			log.Fatal(err)
		}
		members[i], err = cluster.NewMember(cluster.Config{
			Authority: public, Freshness: 2 * time.Second, Jitter: mathrand.NewPCG(uint64(i), 0),
			StepSecret: func(step uint64) ([32]byte, bool) { return stepSecret(step), true },
		}, grant)
		if err != nil {
			log.Fatal(err)
		}
	}

	// For a second, each member hears what the other has to send.
	for range 100 {
		now = now.Add(10 * time.Millisecond)
		for i, m := range members {
			s := stamp()
			if body := m.Poll(now, s.Nonce); body != nil {
				members[1-i].Receive(now, s, body)
			}
		}
	}

	s := stamp()
	body, err := members[0].Seal(s, 0x20, []byte("close up"))
	if err != nil {
		log.Fatal(err)
	}
	if m, outcome := members[1].Receive(now, s, body); outcome == cluster.Delivered {
		fmt.Printf("%s\n", m.Payload)
	}
	// Output: close up
}
