package pseudonym

import (
	"fmt"

	"github.com/v2vauth/obud/internal/format/fields"
)

// formatVersion is the first byte of an encoded issuer, identity, credential or
// blacklist entry.
const formatVersion = 1

// A reader says what it is reading in each error.
type reader struct {
	fields.Reader
	what string
}

func newReader(what string, b []byte) *reader {
	r := &reader{fields.Reader{Subject: "bad " + what + ": it", Rest: b}, what}
	if v := r.Uint(1); v != formatVersion {
		r.fail(fmt.Errorf("its format is version %d and this build reads version %d; upgrade, if it is not damaged", v, formatVersion))
	}
	return r
}

func (r *reader) fail(err error) {
	if err != nil {
		r.Fail(fmt.Errorf("bad %s: %w", r.what, err))
	}
}

func appendUint(b []byte, v uint64, size int) []byte {
	for i := size - 1; i >= 0; i-- {
		b = append(b, byte(v>>(8*i)))
	}
	return b
}
