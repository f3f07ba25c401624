package pseudonym_test

import (
	"crypto/rand"
	"fmt"
	"log"
	"time"

	"github.com/v2vauth/obud/pseudonym"
)

// An authority issues keys to two vehicles. One seals a message, and the other
// accepts it once.
func Example() {
	params := pseudonym.DefaultParams()
	issuer, err := pseudonym.NewIssuer(params, rand.Reader)
	if err != nil {
		log.Fatal(err)
	}
	now := pseudonym.TickAt(time.Now())

	enrol := func(number uint32) *pseudonym.Keys {
		v := pseudonym.Vehicle{Number: number, Class: int(number) % params.Classes}
		rand.Read(v.PID[:])
		if v.Held, err = pseudonym.DrawTagSet(rand.Reader); err != nil {
			log.Fatal(err)
		}
		credentials, err := issuer.Credentials(v, params.PeriodOf(now), 1)
		if err != nil {
			log.Fatal(err)
		}
		keys, err := pseudonym.NewKeys(credentials[0])
		if err != nil {
			log.Fatal(err)
		}
		return keys
	}
	sender, receiver := enrol(1), enrol(2)

	const psid = 0x20
	var nonce pseudonym.Nonce
	rand.Read(nonce[:])
	sealed, _, err := sender.Seal(nil, psid, []byte("hard braking"), now, nonce)
	if err != nil {
		log.Fatal(err)
	}

	// A real keyring holds several periods, each with its blacklist index.
	verifier := pseudonym.NewVerifier(params, func(pseudonym.Period) (*pseudonym.Keys, *pseudonym.Index) { return receiver, nil })
	for range 2 {
		if m, reason := verifier.Verify(psid, sealed, now); reason == pseudonym.Accepted {
			fmt.Printf("accepted: %s\n", m.Payload)
		} else {
			fmt.Println("dropped:", reason)
		}
	}
	// Output:
	// accepted: hard braking
	// dropped: replay
}
