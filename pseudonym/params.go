package pseudonym

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"time"
)

// A Profile selects the parts of the scheme that a fleet uses.
type Profile uint8

// The profiles.
const (
	Basic   Profile = iota + 1 // a residue
	Bound                      // a residue that K binds to the message
	Guarded                    // a bound residue and class tags
	Compact                    // class tags alone
)

var profileNames = [...]string{Basic: "basic", Bound: "bound", Guarded: "guarded", Compact: "compact"}

// Profiles lists every profile.
func Profiles() []Profile { return []Profile{Basic, Bound, Guarded, Compact} }

// ParseProfile returns the profile with a name, in any case.
func ParseProfile(name string) (Profile, error) {
	for _, p := range Profiles() {
		if strings.EqualFold(strings.TrimSpace(name), p.String()) {
			return p, nil
		}
	}
	return 0, fmt.Errorf("unknown profile %q; use basic, bound, guarded or compact", name)
}

func (p Profile) String() string {
	if !p.valid() {
		return fmt.Sprintf("profile(%d)", uint8(p))
	}
	return profileNames[p]
}

func (p Profile) valid() bool      { return p >= Basic && p <= Compact }
func (p Profile) hasResidue() bool { return p != Compact }
func (p Profile) hasK() bool       { return p == Bound || p == Guarded }
func (p Profile) hasTags() bool    { return p == Guarded || p == Compact }

// Params are fixed for the life of an authority. Methods other than Validate
// assume that they are valid.
type Params struct {
	Profile   Profile
	Step      time.Duration // how often t advances
	Period    time.Duration // how often every key is replaced
	Window    time.Duration // how far ahead a vehicle is provisioned
	Freshness time.Duration // how far a frame's time may be from the receiver's

	Classes     int // u
	ClassPrimes int // b, the primes of M in each class
	DegreeX     int // of G
	DegreeY     int // of G; K and the shares have twice this degree

	// Threshold selects the protocol. Zero is version 1. From 8 to 32 it is version
	// 2, and n′: the number of opened units whose forgery about 1 receiver in 500 accepts.
	Threshold int
}

// DefaultThreshold gives version 2 frames of the same size as version 1's.
const DefaultThreshold = minThreshold

// Version returns the protocol's version, 1 or 2.
func (p Params) Version() int {
	if p.Threshold == 0 {
		return 1
	}
	return 2
}

// WithVersion returns the parameters for a version of the protocol. Version 1 has
// no threshold, and ignores the argument.
func (p Params) WithVersion(version, threshold int) (Params, error) {
	switch version {
	case 1:
		p.Threshold = 0
		return p, nil
	case 2:
		p.Threshold = threshold
		return p, checkThreshold(threshold)
	}
	return p, fmt.Errorf("there is no protocol version %d; use 1 or 2", version)
}

func checkThreshold(n int) error {
	if n < minThreshold || n > maxThreshold {
		return fmt.Errorf("the threshold is %d; it must be from %d to %d", n, minThreshold, maxThreshold)
	}
	return nil
}

// DefaultParams returns the recommended parameters of version 1. For version 2,
// which a new fleet should use, also set Threshold.
func DefaultParams() Params {
	return Params{
		Profile: Guarded, Step: 10 * time.Second, Period: 5 * time.Minute, Window: 7 * day, Freshness: 2 * time.Second,
		Classes: 4, ClassPrimes: 2, DegreeX: 3, DegreeY: 4,
	}
}

const (
	day       = 24 * time.Hour
	primeSize = 32

	minThreshold, maxThreshold = 8, 32

	minPrimes, maxPrimes = 8, 32
	maxDegree            = 8
	maxStepsPerPeriod    = 3600
	maxWindowPeriods     = 10000
	maxWindow            = 31 * day
)

// Validate names the first parameter that is out of range, and its range.
func (p Params) Validate() error {
	switch {
	case !p.Profile.valid():
		return errors.New("the profile must be basic, bound, guarded or compact")
	case p.Step < time.Second || p.Step%TickLength != 0:
		return fmt.Errorf("step is %v; it must be at least 1s, and a multiple of %v", p.Step, TickLength)
	case p.Period < p.Step || p.Period%p.Step != 0 || p.Period/p.Step > maxStepsPerPeriod:
		return fmt.Errorf("period is %v; it must be from 1 to %d whole steps of %v", p.Period, maxStepsPerPeriod, p.Step)
	case day%p.Period != 0:
		return fmt.Errorf("period is %v; it must divide 24h evenly, as 10s, 5m and 1h do", p.Period)
	case p.Window < 2*p.Period || p.Window > maxWindow || p.Window/p.Period > maxWindowPeriods:
		return fmt.Errorf("window is %v; with a period of %v it must be from %v to %v",
			p.Window, p.Period, 2*p.Period, min(maxWindow, maxWindowPeriods*p.Period))
	case p.Window%TickLength != 0:
		return fmt.Errorf("window is %v; it must be a multiple of %v", p.Window, TickLength)
	case p.Freshness < 5*TickLength || p.Freshness > min(p.Period, 10*time.Second) || p.Freshness%TickLength != 0:
		return fmt.Errorf("freshness is %v; it must be a multiple of %v from 500ms to 10s, and no longer than the period", p.Freshness, TickLength)
	case p.Classes < 1 || p.Classes > maxPrimes || p.ClassPrimes < 1 || p.ClassPrimes > maxPrimes ||
		p.primes() < minPrimes || p.primes() > maxPrimes:
		return fmt.Errorf("%d classes of %d primes is out of range; their product must be from %d to %d",
			p.Classes, p.ClassPrimes, minPrimes, maxPrimes)
	case p.Classes < 2:
		return errors.New("with one class every vehicle would hold all of M's primes; use at least 2 classes")
	case p.DegreeX < 1 || p.DegreeX > maxDegree || p.DegreeY < 1 || p.DegreeY > maxDegree:
		return fmt.Errorf("the degrees are %d and %d; each must be from 1 to %d", p.DegreeX, p.DegreeY, maxDegree)
	case p.Threshold != 0:
		return checkThreshold(p.Threshold)
	}
	return nil
}

func (p Params) primes() int { return p.Classes * p.ClassPrimes }

// modulusSize is the size of M in bytes.
func (p Params) modulusSize() int { return p.primes() * primeSize }

// shareTerms is the number of coefficients in a share, and in K.
func (p Params) shareTerms() int { return 2*p.DegreeY + 1 }

// encode starts an encoding with its format byte and the parameters.
func (p Params) encode() []byte {
	b := []byte{byte(p.Version()), byte(p.Profile)}
	for _, d := range []time.Duration{p.Step, p.Period, p.Window, p.Freshness} {
		b = binary.BigEndian.AppendUint32(b, uint32(d/TickLength))
	}
	b = append(b, byte(p.Classes), byte(p.ClassPrimes), byte(p.DegreeX), byte(p.DegreeY))
	if p.Version() == 2 {
		b = append(b, byte(p.Threshold))
	}
	return b
}

func (r *reader) params() Params {
	p := Params{Profile: Profile(r.Uint(1))}
	for _, d := range []*time.Duration{&p.Step, &p.Period, &p.Window, &p.Freshness} {
		*d = time.Duration(r.Uint(4)) * TickLength
	}
	for _, n := range []*int{&p.Classes, &p.ClassPrimes, &p.DegreeX, &p.DegreeY} {
		*n = int(r.Uint(1))
	}
	if r.format == 2 {
		p.Threshold = int(r.Uint(1))
		r.fail(checkThreshold(p.Threshold))
	}
	r.fail(p.Validate())
	return p
}
