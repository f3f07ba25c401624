package pseudonym

import (
	"fmt"

	"github.com/v2vauth/obud/internal/format/fields"
)

// The first byte of an encoding is its format. That of an issuer, identity or
// credential is the protocol's version. Blacklist entries are the same in both.
const (
	newestFormat = 2
	entryFormat  = 1
)

// A reader says what it is reading in each error.
type reader struct {
	fields.Reader
	what   string
	format int
}

func newReader(what string, b []byte, newest int) *reader {
	r := &reader{Reader: fields.Reader{Subject: "bad " + what + ": it", Rest: b}, what: what}
	r.format = int(r.Uint(1))
	if r.format < 1 || r.format > newest {
		r.fail(fmt.Errorf("its format is version %d and this build reads up to version %d; upgrade, if it is not damaged", r.format, newest))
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
