package forge

import (
	"math/rand/v2"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/pseudonym"
)

// everyone is a Directory that returns every vehicle for any number.
type everyone []pseudonym.Record

func (e everyone) ByNumber(uint32) ([]pseudonym.Record, error)             { return e, nil }
func (e everyone) ByLocator(pseudonym.Locator) ([]pseudonym.Record, error) { return nil, nil }

func TestTheAuthoritySeesWhatWasPlanned(t *testing.T) {
	const psid, tick = 0x20, 18_000_001_234
	for _, threshold := range []int{0, 8, 11} {
		p, source := pseudonym.DefaultParams(), rand.NewChaCha8([32]byte{})
		p.Threshold = threshold
		issuer, random, period := testutil.Must(pseudonym.NewIssuer(p, source)), rand.New(source), p.PeriodOf(tick)
		var fleet everyone
		var cards []*pseudonym.Credential
		for i := range 3 {
			v := pseudonym.Vehicle{Number: uint32(i), PID: pseudonym.PID{byte(i)}, Held: 0x1203 << i}
			fleet, cards = append(fleet, pseudonym.Record{Vehicle: v}), append(cards, testutil.Must(issuer.Credentials(v, period, 1))...)
		}
		c := testutil.Must(Open(cards[:2]...))
		examine := func(data []byte) pseudonym.Evidence { return testutil.Must(issuer.Examine(psid, data, fleet)) }
		forged := func(plan Plan) pseudonym.Evidence { return examine(c.Forge(psid, []byte("x"), tick, plan, random)) }

		keys, _ := p.TagKeys()
		held, a, b := c.Keys(), issuer.KeySets(period)(fleet[0].Vehicle), issuer.KeySets(period)(fleet[1].Vehicle)
		best, wrong, own, some := forged(Plan{}), forged(Plan{Wrong: true}), forged(Plan{Own: true}), forged(Plan{Own: true, Use: &b})
		for j := range keys {
			if held.Has(j) != (a.Has(j) || b.Has(j)) || held.Has(j) && (!best.Right.Has(j) || wrong.Right.Has(j)) || b.Has(j) && !some.Right.Has(j) {
				t.Errorf("threshold %d: tag %d is not as planned", threshold, j)
			}
		}
		if !best.Forged() || best.Tick != tick || best.Named != nil || !own.Forged() || *own.Named != fleet[0].Vehicle || own.Right.Len() != keys || some.Right.Len() == keys {
			t.Errorf("threshold %d: got %+v and %+v", threshold, best, own)
		}

		receiver := testutil.Must(pseudonym.NewKeys(cards[1]))
		verifier := pseudonym.NewVerifier(p, func(pseudonym.Period) (*pseudonym.Keys, *pseudonym.Index) { return receiver, nil })
		if _, reason := verifier.Verify(psid, c.Forge(psid, nil, tick, Plan{}, random), tick); reason != pseudonym.Accepted {
			t.Errorf("threshold %d: a receiver whose keys are all known gives %q", threshold, reason)
		}

		genuine, _, err := testutil.Must(pseudonym.NewKeys(cards[2])).Seal(nil, psid, nil, tick, pseudonym.Nonce{1})
		if e := examine(c.Spoil(psid, testutil.Must(genuine, err), a)); !e.VnoHolds || !e.Marked || e.Right.Len() != keys-a.Len() {
			t.Errorf("threshold %d: a spoiled frame gives %+v", threshold, e)
		}
		testutil.WantText(t, testutil.Err(Open(cards[0], testutil.Must(issuer.Credentials(fleet[0].Vehicle, period+1, 1))[0])), "period")
	}
}
