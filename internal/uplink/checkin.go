package uplink

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"net/http"
	"slices"
	"strings"
)

// Each run of a daemon checks in once, which is how the authority finds one key in
// use by two units. docs/uplink.md gives the exchange.
const (
	PathCheckIn = "/v1/checkin"

	MaxHistory = 8 // runs that a History names
	MaxCheckIn = checkInHead + MaxHistory*len(Mark{})

	checkInHead = 4*len(Mark{}) + 4 + 1

	runHeader  = "Run"
	turnHeader = "Turn"
)

// A Mark is a random name, such as that of a run.
type Mark [8]byte

// NewMark returns a random Mark.
func NewMark() (m Mark) {
	rand.Read(m[:])
	return m
}

func (m Mark) String() string { return hex.EncodeToString(m[:]) }

// MarshalText implements encoding.TextMarshaler.
func (m Mark) MarshalText() ([]byte, error) { return []byte(m.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (m *Mark) UnmarshalText(b []byte) error {
	if len(b) != hex.EncodedLen(len(m)) {
		return errMalformed
	}
	_, err := hex.Decode(m[:], b)
	return err
}

// A History is a keystore's record of the runs that have checked in from it.
type History struct {
	Line  Mark   `json:"line"`  // drawn when the record was begun
	Count uint32 `json:"count"` // runs since then
	Marks []Mark `json:"marks"` // the last of them, oldest first
}

// Valid reports whether h names as many runs as its count calls for.
func (h History) Valid() bool { return uint32(len(h.Marks)) == min(h.Count, MaxHistory) }

// With returns h after one more run.
func (h History) With(run Mark) History {
	marks := append(slices.Clone(h.Marks), run)
	return History{h.Line, h.Count + 1, marks[max(0, len(marks)-MaxHistory):]}
}

// A CheckIn is a run's claim to be the one that now uses the vehicle's key.
type CheckIn struct {
	Turn    Mark    // the authority's latest, which shows that the request is not an old one
	Run     Mark    // drawn when the daemon started
	Boot    Mark    // the same for every run until the unit reboots
	History History // as it is on disk: it ends with Run, unless that could not be written
	Settled bool    // History was written too long ago for a power cut to undo it
}

// MarshalBinary implements encoding.BinaryMarshaler.
func (c CheckIn) MarshalBinary() ([]byte, error) {
	b := slices.Concat(c.Turn[:], c.Run[:], c.Boot[:], c.History.Line[:])
	b = append(binary.BigEndian.AppendUint32(b, c.History.Count), bit(c.Settled))
	for _, m := range c.History.Marks {
		b = append(b, m[:]...)
	}
	return b, nil
}

// UnmarshalBinary implements encoding.BinaryUnmarshaler.
func (c *CheckIn) UnmarshalBinary(b []byte) error {
	if len(b) < checkInHead || (len(b)-checkInHead)%len(Mark{}) != 0 || b[checkInHead-1] > 1 {
		return errMalformed
	}
	*c = CheckIn{Mark(b), Mark(b[8:]), Mark(b[16:]), History{Line: Mark(b[24:]), Count: binary.BigEndian.Uint32(b[32:])}, b[checkInHead-1] == 1}
	for m := range slices.Chunk(b[checkInHead:], len(Mark{})) {
		c.History.Marks = append(c.History.Marks, Mark(m))
	}
	if !c.History.Valid() {
		return errMalformed
	}
	return nil
}

// A Standing is what a run knows of its place with the authority.
type Standing byte

// The standings.
const (
	Unannounced Standing = 'n' // it has yet to check in; as an answer, it must do so again with the new turn
	CheckingIn  Standing = 'b'
	Alone       Standing = 'a'
	Cloned      Standing = 'c' // the authority has seen two units use the key
)

// A Receipt answers a CheckIn.
type Receipt struct {
	Turn     Mark
	Standing Standing
}

// MarshalBinary implements encoding.BinaryMarshaler.
func (r Receipt) MarshalBinary() ([]byte, error) { return append(r.Turn[:], byte(r.Standing)), nil }

// UnmarshalBinary implements encoding.BinaryUnmarshaler.
func (r *Receipt) UnmarshalBinary(b []byte) error {
	if len(b) != len(Mark{})+1 || !slices.Contains([]Standing{Unannounced, Alone, Cloned}, Standing(b[len(Mark{})])) {
		return errMalformed
	}
	*r = Receipt{Mark(b), Standing(b[len(Mark{})])}
	return nil
}

// CheckIn makes a claim. Repeating it is safe.
func (c *Client) CheckIn(ctx context.Context, claim CheckIn) (Receipt, error) {
	var r Receipt
	body, _ := claim.MarshalBinary()
	err := c.call(ctx, request{method: http.MethodPost, target: PathCheckIn, body: body, decode: r.UnmarshalBinary})
	return r, err
}

// StampRun names the run that makes a request.
func StampRun(request http.Header, run Mark, s Standing) {
	request.Set(runHeader, run.String()+" "+string(rune(s)))
}

// StampedRun reads what StampRun wrote.
func StampedRun(request http.Header) (run Mark, s Standing, ok bool) {
	mark, letter, _ := strings.Cut(request.Get(runHeader), " ")
	if len(letter) != 1 || run.UnmarshalText([]byte(mark)) != nil {
		return run, 0, false
	}
	return run, Standing(letter[0]), true
}

// AskCheckIn makes an answer ask its run to check in.
func AskCheckIn(answer http.Header, turn Mark) { answer.Set(turnHeader, turn.String()) }

// AskedCheckIn reads what AskCheckIn wrote.
func AskedCheckIn(answer http.Header) (turn Mark, ok bool) {
	ok = turn.UnmarshalText([]byte(answer.Get(turnHeader))) == nil
	return turn, ok
}
