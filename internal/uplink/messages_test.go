package uplink

import (
	"bytes"
	"encoding"
	"encoding/hex"
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/text"
)

type message[T any] interface {
	*T
	encoding.BinaryMarshaler
	encoding.BinaryUnmarshaler
}

// fuzzMessage pins one message's bytes, and demands that whatever parses has one encoding.
func fuzzMessage[T any, P message[T]](f *testing.F, sample T, wire string) {
	want, _ := hex.DecodeString(strings.ReplaceAll(wire, " ", ""))
	if got, err := P(&sample).MarshalBinary(); err != nil || !bytes.Equal(got, want) {
		f.Fatalf("encoded as %x, %v", got, err)
	}
	var back T
	if err := P(&back).UnmarshalBinary(want); err != nil || !reflect.DeepEqual(back, sample) {
		f.Fatalf("decoded as %v, %v", back, err)
	}
	for n := range len(want) + 1 {
		f.Add(want[:n])
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		var m T
		if P(&m).UnmarshalBinary(b) != nil {
			return
		}
		if again, err := P(&m).MarshalBinary(); err != nil || !bytes.Equal(again, b) {
			t.Fatalf("%x became %x, %v", b, again, err)
		}
	})
}

func FuzzTimestamps(f *testing.F) {
	fuzzMessage(f, Timestamps{time.Unix(0, 1), time.Unix(0, 258)}, "0000000000000001 0000000000000102")
}

func FuzzCredentials(f *testing.F) {
	fuzzMessage(f, Credentials{First: 7, Horizon: 9, Items: [][]byte{{1, 2}, {3}}},
		"0000000000000007 0000000000000009 00000002 0102 00000001 03")
}

func FuzzBlacklist(f *testing.F) {
	fuzzMessage(f, Blacklist{Next: Cursor{15: 1}, Restarted: true, Entries: [][]byte{{9}}},
		"00000000000000000000000000000001 02 00000001 09")
}

func FuzzReport(f *testing.F) {
	fuzzMessage(f, Report{PSID: 0x20, Data: []byte{1, 2}, Reason: "hi", Automatic: true}, "01 00000020 0002 6869 0102")
}

func FuzzCursor(f *testing.F) {
	f.Add([]byte("000102030405060708090a0b0c0d0e0f"))
	f.Fuzz(func(t *testing.T, b []byte) {
		var c Cursor
		if c.UnmarshalText(b) != nil {
			return
		}
		if again, _ := c.MarshalText(); !bytes.EqualFold(again, b) {
			t.Fatalf("%q became %q", b, again)
		}
	})
}

func FuzzError(f *testing.F) {
	f.Add("5", []byte(`{"code":"revoked","message":"\u001b[2J"}`))
	f.Add("4294967295", []byte(`<html>`))
	f.Fuzz(func(t *testing.T, retryAfter string, body []byte) {
		e := parseError(429, retryAfter, body)
		if e.Code == "" || !text.Printable(e.Error()) || e.RetryAfter < 0 || e.RetryAfter > maxRetryAfter {
			t.Fatalf("%#v", e)
		}
	})
}

func TestReportLimits(t *testing.T) {
	largest := Report{Data: make([]byte, MaxFrame), Reason: strings.Repeat("x", MaxReason)}
	if b, err := largest.MarshalBinary(); err != nil || len(b) != MaxReport {
		t.Errorf("largest report: %d bytes, %v", len(b), err)
	}
	for _, r := range []Report{
		{}, {Data: make([]byte, MaxFrame+1)},
		{Data: []byte{1}, Reason: largest.Reason + "x"}, {Data: []byte{1}, Reason: "\xff"},
	} {
		if _, err := r.MarshalBinary(); !errors.Is(err, ErrBadRequest) {
			t.Errorf("%d bytes, reason %.10q: %v", len(r.Data), r.Reason, err)
		}
	}
}
