// Package fields reads fixed-size, big-endian fields from a byte string.
package fields

import "fmt"

// A Reader takes fields from the front of a byte string. After its first failure
// it returns zeros, so that a parser need only check Finish.
type Reader struct {
	Subject string // starts each error, before "is cut short"
	Rest    []byte
	Err     error
}

// Fail records err, unless there is an earlier error.
func (r *Reader) Fail(err error) {
	if r.Err == nil {
		r.Err = err
	}
}

// Fill fills each field in turn.
func (r *Reader) Fill(fields ...[]byte) {
	for _, field := range fields {
		if r.Err == nil && len(r.Rest) < len(field) {
			r.Err = fmt.Errorf("%s is cut short", r.Subject)
		}
		if r.Err == nil {
			r.Rest = r.Rest[copy(field, r.Rest):]
		}
	}
}

// Bytes returns a copy of the next n bytes.
func (r *Reader) Bytes(n int) []byte {
	b := make([]byte, n)
	r.Fill(b)
	return b
}

// Uint reads an integer of up to 8 bytes.
func (r *Reader) Uint(size int) uint64 { return Uint(r.Bytes(size)) }

// Finish returns the first error. Bytes left over are one.
func (r *Reader) Finish() error {
	if len(r.Rest) > 0 {
		r.Fail(fmt.Errorf("%s has %d bytes too many", r.Subject, len(r.Rest)))
	}
	return r.Err
}

// Uint decodes an integer of up to 8 bytes.
func Uint(b []byte) (v uint64) {
	for _, c := range b {
		v = v<<8 | uint64(c)
	}
	return v
}
