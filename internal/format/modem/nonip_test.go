package modem

import (
	"bytes"
	"testing"
)

func FuzzParse(f *testing.F) {
	f.Add([]byte("\x01\x03\x00\x20\x00"))
	f.Add([]byte("\xFF\x02\x02\x01\xFF\x03\x01\x01\x00\x05\x02\xB0\xB9\x01\x01\x03\x00\x20\x00"))
	f.Fuzz(func(t *testing.T, b []byte) {
		d, ok := Parse(b)
		if !ok {
			return
		}
		if !bytes.HasSuffix(b, append([]byte{FamilyWAVE}, d.WSM...)) {
			t.Fatalf("%X does not end in the family byte and %X", b, d.WSM)
		}
		if after, ok := Parse(append([]byte("\xFF\x02\x02\x00\x00\x03\x01\x00\x01"), b...)); !ok || !bytes.Equal(after.WSM, d.WSM) || after.RSSI != d.RSSI {
			t.Fatalf("a report before %X changed it from %+v to %+v", b, d, after)
		}
	})
}
