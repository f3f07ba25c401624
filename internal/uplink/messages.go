package uplink

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"time"
	"unicode/utf8"
)

// The routes.
const (
	PathEnroll      = "/v1/enroll"
	PathIdentity    = "/v1/identity"
	PathTime        = "/v1/time"
	PathCredentials = "/v1/credentials"
	PathBlacklist   = "/v1/blacklist"
	PathReports     = "/v1/reports"
)

// Limits that both ends keep.
const (
	MaxCredentials = 288             // periods in one answer
	MaxEntries     = 512             // blacklist entries in one answer
	MaxPage        = 4 << 20         // bytes in an answer with credentials or entries
	MaxWait        = 5 * time.Minute // of a long poll
	MaxReason      = 256             // bytes in a report's reason
	MaxFrame       = 16383           // bytes in a reported frame: the most that a WSM holds
	MaxReport      = reportHeaderLen + MaxReason + MaxFrame
)

// PageRoom is how many bytes of credentials or entries are sure to fit in MaxPage.
const PageRoom = MaxPage - 4<<10

const (
	reportHeaderLen = 7
	itemHeaderLen   = 4
	pageHeaderRoom  = len(Cursor{}) + 1 // the most that comes before a page's items
)

var errMalformed = errors.New("malformed message")

// Enrolment is the answer to an enrolment token.
type Enrolment struct {
	Name       string `json:"name"` // what the operator calls the vehicle
	Generation uint32 `json:"generation"`
}

// Timestamps are the authority's half of a time exchange.
type Timestamps struct {
	Receive time.Time // when the request arrived
	Send    time.Time // when the answer left
}

// MarshalBinary implements encoding.BinaryMarshaler.
func (t Timestamps) MarshalBinary() ([]byte, error) {
	b := binary.BigEndian.AppendUint64(nil, uint64(t.Receive.UnixNano()))
	return binary.BigEndian.AppendUint64(b, uint64(t.Send.UnixNano())), nil
}

// UnmarshalBinary implements encoding.BinaryUnmarshaler.
func (t *Timestamps) UnmarshalBinary(b []byte) error {
	if len(b) != 16 {
		return errMalformed
	}
	receive, send := int64(binary.BigEndian.Uint64(b)), int64(binary.BigEndian.Uint64(b[8:]))
	if receive < 0 || send < receive {
		return errMalformed
	}
	*t = Timestamps{time.Unix(0, receive), time.Unix(0, send)}
	return nil
}

// Credentials are those of consecutive periods.
type Credentials struct {
	First   uint64   // the period of Items[0]
	Horizon uint64   // the last period that the authority would serve now
	Items   [][]byte // none if First is past Horizon
}

// MarshalBinary implements encoding.BinaryMarshaler.
func (c Credentials) MarshalBinary() ([]byte, error) {
	b := binary.BigEndian.AppendUint64(nil, c.First)
	return appendItems(binary.BigEndian.AppendUint64(b, c.Horizon), c.Items), nil
}

// UnmarshalBinary implements encoding.BinaryUnmarshaler. Items share memory with b.
func (c *Credentials) UnmarshalBinary(b []byte) error {
	if len(b) < 16 {
		return errMalformed
	}
	items, err := parseItems(b[16:], MaxCredentials)
	*c = Credentials{binary.BigEndian.Uint64(b), binary.BigEndian.Uint64(b[8:]), items}
	return err
}

// Cursor is a place in the blacklist; the zero Cursor is its start. Vehicles
// keep it and hand it back, and never look inside. It holds a revocation's number
// and random mark, so that an authority restored from a backup recognises a cursor
// that was issued after the backup.
type Cursor [16]byte

// MarshalText implements encoding.TextMarshaler.
func (c Cursor) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, c[:]), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (c *Cursor) UnmarshalText(b []byte) error {
	if len(b) != hex.EncodedLen(len(c)) {
		return fmt.Errorf("a cursor has %d hexadecimal digits", hex.EncodedLen(len(c)))
	}
	_, err := hex.Decode(c[:], b)
	return err
}

// Blacklist is the entries that follow a Cursor, oldest first, less those that
// have expired.
type Blacklist struct {
	Next Cursor // keep it, once Entries are safe, for the next call
	More bool   // further entries are waiting
	// Restarted says that the authority did not know the cursor and began from
	// the start. Entries that the vehicle already holds stay valid.
	Restarted bool
	Entries   [][]byte
}

// MarshalBinary implements encoding.BinaryMarshaler.
func (l Blacklist) MarshalBinary() ([]byte, error) {
	return appendItems(append(l.Next[:], bit(l.More)|bit(l.Restarted)<<1), l.Entries), nil
}

// UnmarshalBinary implements encoding.BinaryUnmarshaler. Entries share memory with b.
func (l *Blacklist) UnmarshalBinary(b []byte) error {
	const flags = len(Cursor{})
	if len(b) <= flags || b[flags] > 3 {
		return errMalformed
	}
	entries, err := parseItems(b[flags+1:], MaxEntries)
	*l = Blacklist{Next: Cursor(b), More: b[flags]&1 != 0, Restarted: b[flags]&2 != 0, Entries: entries}
	return err
}

// Report is a misbehaviour report about one received frame.
type Report struct {
	PSID      uint32
	Data      []byte // what the frame's envelope held: payload and trailer
	Reason    string
	Automatic bool // the daemon made it, and not an application
}

// Check returns an ErrBadRequest if the authority would not take r.
func (r Report) Check() error {
	switch {
	case len(r.Data) == 0 || len(r.Data) > MaxFrame:
		return ErrBadRequest.Saying("a reported frame has from 1 to %d bytes, not %d", MaxFrame, len(r.Data))
	case len(r.Reason) > MaxReason:
		return ErrBadRequest.Saying("the reason has %d bytes; shorten it to %d", len(r.Reason), MaxReason)
	case !utf8.ValidString(r.Reason):
		return ErrBadRequest.Saying("the reason is not UTF-8 text")
	}
	return nil
}

// MarshalBinary implements encoding.BinaryMarshaler.
func (r Report) MarshalBinary() ([]byte, error) {
	if err := r.Check(); err != nil {
		return nil, err
	}
	b := binary.BigEndian.AppendUint32([]byte{bit(r.Automatic)}, r.PSID)
	b = binary.BigEndian.AppendUint16(b, uint16(len(r.Reason)))
	return append(append(b, r.Reason...), r.Data...), nil
}

// UnmarshalBinary implements encoding.BinaryUnmarshaler. Data shares memory with b.
func (r *Report) UnmarshalBinary(b []byte) error {
	if len(b) < reportHeaderLen || b[0] > 1 {
		return errMalformed
	}
	end := reportHeaderLen + int(binary.BigEndian.Uint16(b[5:]))
	if end > len(b) {
		return errMalformed
	}
	*r = Report{PSID: binary.BigEndian.Uint32(b[1:]), Data: b[end:], Reason: string(b[reportHeaderLen:end]), Automatic: b[0] == 1}
	return r.Check()
}

func bit(set bool) byte {
	if set {
		return 1
	}
	return 0
}

func appendItems(head []byte, items [][]byte) []byte {
	size := len(head)
	for _, item := range items {
		size += itemHeaderLen + len(item)
	}
	b := append(make([]byte, 0, size), head...)
	for _, item := range items {
		b = append(binary.BigEndian.AppendUint32(b, uint32(len(item))), item...)
	}
	return b
}

// parseItems returns the items before a fault too.
func parseItems(b []byte, most int) ([][]byte, error) {
	var items [][]byte
	for len(b) > 0 {
		if len(b) < itemHeaderLen || len(items) == most {
			return items, errMalformed
		}
		size, rest := binary.BigEndian.Uint32(b), b[itemHeaderLen:]
		if uint64(size) > uint64(len(rest)) {
			return items, errMalformed
		}
		items, b = append(items, rest[:size:size]), rest[size:]
	}
	return items, nil
}
