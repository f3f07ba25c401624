package pseudonym

import (
	"errors"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
)

func TestExamineFindsForgeriesAndNothingElse(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		honest, revoked := f.enrol(), f.enrol()
		keys, _ := f.params.TagKeys()
		if keys == 0 {
			testutil.WantText(t, testutil.Err(f.Examine(testPSID, honest.seal(nil, noon), f)), "no tags")
			return
		}
		v := revoked.Vehicle
		v.Generation++
		rejoined, opened := f.record(v), f.enrol()
		revoked.revoke(noon)
		in := openUnits(noon, opened)
		spoiled, altered := in.read(honest.seal(nil, noon)), honest.seal([]byte("x"), noon)
		spoiled.Tags[0] ^= 1
		altered[0]++

		for name, c := range map[string]struct {
			data   []byte
			named  *unit
			forged bool
			right  int // if it is certain
		}{
			"genuine":                    {honest.seal(nil, noon), honest, false, keys},
			"with a spoiled tag":         {spoiled.finish(), honest, false, keys - 1},
			"altered with no keys":       {altered, nil, false, 0},
			"from nobody":                {in.fromNobody(noon), nil, true, 0},
			"under a neighbour's handle": {in.impersonate(in.study(honest.hear(9, noon)), noon, nil), honest, true, 0},
			"under published seeds":      {revoked.seal(nil, noon), revoked, true, keys},
			"from the next generation":   {rejoined.seal(nil, noon), rejoined, false, keys},
		} {
			e := testutil.Must(f.Examine(testPSID, c.data, f))
			if e.Forged() != c.forged || e.Tick != noon || (e.Named == nil) != (c.named == nil) || c.named != nil && *e.Named != c.named.Vehicle ||
				c.right > 0 && e.Right.Len() != c.right {
				t.Errorf("%s: got %+v", name, e)
			}
			set := f.KeySets(in.Period())(opened.Vehicle)
			for _, j := range set.indices() {
				if c.forged && !e.Right.Has(j) {
					t.Errorf("%s: tag %d is wrong, though the forger holds its key", name, j)
				}
			}
		}

		broken := errors.New("disk on fire")
		testutil.WantErr(t, testutil.Err(f.Examine(testPSID, honest.seal(nil, noon), brokenDirectory{broken})), broken)
		testutil.WantText(t, testutil.Err(f.Examine(testPSID, []byte("plain"), f)), "unsealed")
	})
}
