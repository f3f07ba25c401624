package pseudonym_test

import (
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/pseudonym"
)

// The sums are what this test gives at the first release, commit 8bc071a.
func TestVersion1IsUnchangedByteForByte(t *testing.T) {
	for profile, want := range map[pseudonym.Profile]string{
		pseudonym.Basic:   "dca6d8c14d8da136458b661b3742de6d",
		pseudonym.Bound:   "873ad7d8aec52723132b8b192863d87a",
		pseudonym.Guarded: "728509c963c518c3a72f6304d7ea4e39",
		pseudonym.Compact: "47fdcb1b2dfc222ba9ada96954a9601a",
	} {
		p, random, sum := pseudonym.DefaultParams(), rand.NewChaCha8([32]byte{}), sha256.New()
		p.Profile = profile
		issuer := testutil.Must(pseudonym.NewIssuer(p, random))
		v := pseudonym.Vehicle{Number: 7, PID: pseudonym.PID{1, 2, 3}, Generation: 2, Class: 3, Held: 0x4211}
		sum.Write(testutil.Must(issuer.MarshalBinary()))
		sum.Write(testutil.Must(testutil.Must(issuer.Identity(v)).MarshalBinary()))

		const first = 20_000*288 - 2 // across a midnight
		sum.Write(testutil.Must(testutil.Must(issuer.Revoke(v, first, first+600)).MarshalBinary()))
		for _, c := range testutil.Must(issuer.Credentials(v, first, 4)) {
			sum.Write(testutil.Must(c.MarshalBinary()))
			keys := testutil.Must(pseudonym.NewKeys(c))
			for i := range 60 {
				b := make([]byte, 8+30*i)
				testutil.Must(rand.NewChaCha8([32]byte{byte(i)}).Read(b))
				data, _, err := keys.Seal(nil, uint32(i*i), b[8:], p.PeriodStart(c.Period())+pseudonym.Tick(50*i), pseudonym.Nonce(b))
				sum.Write(testutil.Must(data, err))
			}
		}
		if got := fmt.Sprintf("%x", sum.Sum(nil)[:16]); got != want {
			t.Errorf("%s: the sum is %s, want %s", profile, got, want)
		}
	}
}
