package suspect

import (
	"math/bits"

	"github.com/v2vauth/obud/pseudonym"
)

// earnings say what a unit earns on a set M of keys, of which it holds x: 3^x,
// divided by the mean of 3^x over all the sets that it might hold.
type earnings struct {
	keys  int
	power [64]float64 // 3^x
	scale []float64   // by the size of M: 1 over that mean
}

func newEarnings(keys, held int) *earnings {
	e := &earnings{keys: keys, scale: make([]float64, keys+1)}
	e.power[0] = 1
	for x := range held {
		e.power[x+1] = 3 * e.power[x]
	}
	// 3^x = (1+2)^x is the sum of 2^k over the k-subsets of the x keys. Each of the
	// held set's k-subsets lies in M with a chance of size/keys · (size-1)/(keys-1) ...
	for size := range e.scale {
		mean, term := 0.0, 1.0
		for k := 0; k <= min(held, size); k++ {
			mean += term
			term *= 2 * float64(held-k) / float64(k+1) * float64(size-k) / float64(keys-k)
		}
		e.scale[size] = 1 / mean
	}
	return e
}

// A factor is (1 + a + b)/3 as a function of a unit's keys. a is the unit's mean
// earning on each frame's right keys, and b its earning on the keys that most
// frames have right. It is a sum of earnings, each with a weight.
type factor struct {
	power   *[64]float64
	base    float64   // the 1/3; or 1, with no frames
	weights []float64 // for each set M: its scale, times its share of the factor
	parts   [][]part  // parts[i][k] is part i of set k
}

// A part is 256 keys of a set, which is all of them at the default threshold.
type part [4]uint64

// maxSets is the most sets in a factor: one for each frame, and one for b.
const maxSets = MaxReporters*MaxFrames + 1

func (e *earnings) factor(frames []Frame) *factor {
	if len(frames) == 0 {
		return &factor{base: 1}
	}
	f := &factor{power: &e.power, base: 1.0 / 3, parts: make([][]part, (e.keys+255)/256)}
	add := func(m pseudonym.KeySet, share float64) {
		for i := range f.parts {
			f.parts[i] = append(f.parts[i], part(m[i*len(part{}):]))
		}
		f.weights = append(f.weights, share*e.scale[m.Len()])
	}
	for _, frame := range frames {
		add(frame.Right, 1/float64(3*len(frames)))
	}
	add(e.mostlyRight(frames), 1.0/3)
	return f
}

// mostlyRight returns the keys that are right in over 70% of the frames. A frame
// weighs as much as it has right tags above half, so junk has little say.
func (e *earnings) mostlyRight(frames []Frame) (m pseudonym.KeySet) {
	votes, total := make([]int, e.keys), 0
	for _, frame := range frames {
		weight := max(frame.Right.Len()-e.keys/2, 0)
		total += weight
		for j := range votes {
			if frame.Right.Has(j) {
				votes[j] += weight
			}
		}
	}
	for j, n := range votes {
		if 10*n > 7*total {
			m.Add(j)
		}
	}
	return m
}

// of is the inner loop of scoring: it runs once for each unit in each period.
func (f *factor) of(held *pseudonym.KeySet) float64 {
	var counts [maxSets]uint8
	shared := counts[:len(f.weights)]
	for i, parts := range f.parts {
		own := part(held[i*len(part{}):])
		for k := range parts[:len(shared)] {
			m := &parts[k]
			shared[k] += uint8(bits.OnesCount64(m[0]&own[0]) + bits.OnesCount64(m[1]&own[1]) +
				bits.OnesCount64(m[2]&own[2]) + bits.OnesCount64(m[3]&own[3]))
		}
	}
	sum := f.base
	for k, weight := range f.weights {
		sum += weight * f.power[shared[k]%64]
	}
	return sum
}
