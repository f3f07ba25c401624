package pseudonym

import "testing"

func TestEqualSeesEveryBitAndTheLength(t *testing.T) {
	for size := range 26 {
		a, b := make([]byte, size), make([]byte, size)
		if !equal(a, b) {
			t.Errorf("%d zeros differ from themselves", size)
		}
		for _, more := range []int{1, 8} {
			if longer := make([]byte, size+more); equal(a, longer) || equal(longer, a) {
				t.Errorf("%d zeros equal %d", size, size+more)
			}
		}
		for bit := range 8 * size {
			b[bit/8] = 1 << (bit % 8)
			if equal(a, b) {
				t.Errorf("bit %d of %d bytes is ignored", bit, size)
			}
			b[bit/8] = 0
		}
	}
}
