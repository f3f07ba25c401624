package pseudonym

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/arith"
	"github.com/v2vauth/obud/internal/testutil"
)

func TestHonestFramesTraceToTheirSender(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		t.Parallel()
		units := make([]*unit, 20)
		for i := range units {
			units[i] = f.enrol()
		}
		for i := range f.samples(1000) {
			sender, tick := units[i%len(units)], midnight+Tick(i-f.samples(1000)/2)
			got := testutil.Must(f.Trace(testPSID, sender.seal(f.bytes(40), tick), f))
			if got.Verdict != Proven || got.Vehicle != sender.Vehicle || !got.Intact || got.Tick != tick {
				t.Fatalf("frame %d of vehicle %d: got %+v", i, sender.Number, got)
			}
		}
	})
}

func TestRevocationWeakensOnlyLaterVerdicts(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		sender := f.enrol()
		sender.revoke(noon)
		want := Untraceable
		if f.params.Profile.hasTags() {
			want = Indicated
		}
		for tick, want := range map[Tick]Verdict{noon - ticks(f.params.Period): Proven, noon: want, noon + ticks(30*24*time.Hour): want} {
			if got := testutil.Must(f.Trace(testPSID, sender.seal(nil, tick), f)); got.Verdict != want {
				t.Errorf("tick %d: got %s, want %s", tick, got.Verdict, want)
			}
		}
	})
}

func TestGuardedFrameWithASpoiledHandleTracesByItsResidue(t *testing.T) {
	f := newFleet(t, Guarded)
	sender := f.enrol()
	data := sender.seal(nil, noon)
	s, _ := f.params.Split(data)
	s.Handle[handleSize-1] ^= 0x40
	if got := testutil.Must(f.Trace(testPSID, data, f)); got.Verdict != Proven || got.Vehicle != sender.Vehicle || got.Intact {
		t.Errorf("got %+v", got)
	}
}

type brokenDirectory struct{ error }

func (d brokenDirectory) ByNumber(uint32) ([]Record, error)   { return nil, d.error }
func (d brokenDirectory) ByLocator(Locator) ([]Record, error) { return nil, d.error }

func TestTraceGivesNoVerdictWhenTheDirectoryFails(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		broken := errors.New("disk on fire")
		if _, err := f.Trace(testPSID, f.enrol().seal(nil, noon), brokenDirectory{broken}); !errors.Is(err, broken) {
			t.Errorf("got %v", err)
		}
	})
}

func TestRootsAreFoundOnceEach(t *testing.T) {
	f := newFleet(t, Basic)
	finder := rootFinder{f.field, f.primes[0]}
	for count := range 7 {
		// 3(x² − n) has no root when n is not a square.
		n := finder.one()
		for finder.Legendre(n) != -1 {
			n = finder.Add(n, finder.one())
		}
		var zero arith.Elem
		product := finder.mul([]arith.Elem{finder.Sub(zero, n), zero, finder.one()}, []arith.Elem{finder.Reduce([]byte{3})})
		var want []arith.Elem
		for i := range count {
			root := finder.Reduce(f.bytes(32 * min(i, 1))) // the first is zero
			factor := []arith.Elem{finder.Sub(zero, root), finder.one()}
			product = finder.mul(product, factor)
			if i == 2 {
				product = finder.mul(product, factor)
			}
			want = append(want, root)
		}
		got := finder.roots(product)
		if len(got) != count || slices.ContainsFunc(want, func(r arith.Elem) bool { return !slices.Contains(got, r) }) {
			t.Errorf("with %d roots: got %v, want %v", count, got, want)
		}
	}
}
