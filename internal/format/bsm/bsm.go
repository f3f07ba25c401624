// Package bsm reads the core fields of SAE J2735's Basic and Personal Safety
// Messages in UPER, and changes their id and message count in place. Those fields
// are at the same bits in the editions of 2016, 2020 and 2024.
package bsm

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"strconv"

	"github.com/v2vauth/obud/wsmp"
)

// A Type is the kind of a Message.
type Type string

// The types.
const (
	BSM Type = "BSM"
	PSM Type = "PSM"
)

// An ID is a sender's temporary id. As text it is eight hexadecimal digits.
type ID uint32

func (id ID) String() string { return fmt.Sprintf("%08x", uint32(id)) }

// MarshalText is String.
func (id ID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText undoes MarshalText.
func (id *ID) UnmarshalText(text []byte) error {
	n, err := strconv.ParseUint(string(text), 16, 32)
	*id = ID(n)
	return err
}

// Counts is the modulus of the message count.
const Counts = 1 << countBits

const (
	bsmMessageID, psmMessageID = 20, 32

	countBits, idBits = 7, 32 // in both types the id follows the count

	// Places in the body, in bits. Each end is that of the fields that must be there.
	bsmCount, bsmEnd = 3, 293
	psmCount, psmEnd = 39, 204
	psmUserType      = 19
)

// A Message is a BSM or PSM inside a payload. It points into the payload.
type Message struct {
	Type Type
	// Signed says that the payload has an IEEE 1609.2 signature, which Set would break.
	Signed bool
	// Trailing says that more than zeros follow the message. So the payload may be
	// something else, which only starts as a message does.
	Trailing bool

	body    []byte
	countAt int
}

// Find returns the BSM or PSM that a payload starts with: a whole J2735 MessageFrame,
// bare or in an IEEE 1609.2 envelope, that is long enough for the mandatory fields.
// The fields' values are not judged. Find does not allocate.
func Find(payload []byte) (Message, bool) {
	envelope, frame, err := wsmp.Unwrap(payload)
	if err != nil {
		return Message{}, false
	}
	messageID, body, rest := cutFrame(frame)
	m := Message{Signed: envelope == wsmp.Signed, Trailing: len(bytes.TrimLeft(rest, "\x00")) > 0, body: body}
	var end int
	switch messageID {
	case bsmMessageID:
		m.Type, m.countAt, end = BSM, bsmCount, bsmEnd
	case psmMessageID:
		m.Type, m.countAt, end = PSM, psmCount, psmEnd
		// A user type from a later edition is 1, 0 and six bits, in place of 0 and three.
		switch r := (reader{body, psmUserType}); r.uint(2) {
		case 0b10:
			m.countAt, end = m.countAt+4, end+4
		case 0b11:
			return Message{}, false
		}
	default:
		return Message{}, false
	}
	if 8*len(body) < end {
		return Message{}, false
	}
	return m, true
}

// AfterFrame returns what follows the MessageFrame that b starts with. That may be any
// J2735 message in use, such as SPaT or MAP, or a test message.
func AfterFrame(b []byte) (rest []byte, ok bool) {
	id, _, rest := cutFrame(b)
	return rest, id >= 18 && id <= 50 || id >= 240 && id <= 255
}

// cutFrame returns a MessageFrame's id, its body and what follows it, or zeros if b starts with none.
func cutFrame(b []byte) (messageID uint16, body, rest []byte) {
	if len(b) < 4 || b[2] >= 0xC0 {
		return 0, nil, nil
	}
	size, body := int(b[2]), b[3:]
	if size >= 0x80 {
		size, body = int(b[2]&0x3F)<<8|int(b[3]), b[4:]
	}
	if size > len(body) {
		return 0, nil, nil
	}
	return binary.BigEndian.Uint16(b), body[:size], body[size:]
}

// ID returns the message's temporary id.
func (m Message) ID() ID {
	r := reader{m.body, m.countAt + countBits}
	return ID(r.uint(idBits))
}

// Set writes an id, and a count modulo Counts, into the payload that Find was
// given. No other bit changes.
func (m Message) Set(id ID, count uint8) {
	const size = countBits + idBits
	value := uint64(count)<<idBits | uint64(id)
	for i := range size {
		at := m.countAt + i
		bit, shift := byte(value>>(size-1-i)&1), 7-at%8
		m.body[at/8] = m.body[at/8]&^(1<<shift) | bit<<shift
	}
}

// A reader takes bits from the most significant down. Past the end it reads zeros.
type reader struct {
	b  []byte
	at int
}

func (r *reader) uint(bits int) (v int64) {
	for range bits {
		v <<= 1
		if r.at < 8*len(r.b) {
			v |= int64(r.b[r.at/8] >> (7 - r.at%8) & 1)
		}
		r.at++
	}
	return v
}
