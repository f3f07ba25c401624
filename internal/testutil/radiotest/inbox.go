package radiotest

import (
	"bytes"
	"errors"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/wsmp"
)

// WSM returns an unsecured WSM on PSID 0x20.
func WSM(tb testing.TB, payload []byte) []byte {
	tb.Helper()
	wsm, err := wsmp.AppendUnsecured(nil, 0x20, payload)
	testutil.OK(tb, err)
	return wsm
}

// Send sends wsm, or fails the test.
func Send(tb testing.TB, r radio.Radio, wsm []byte) {
	tb.Helper()
	if err := r.Send(wsm, 0); err != nil {
		tb.Fatalf("sending %d bytes: %v", len(wsm), err)
	}
}

// A Frame is what one call of Receive gave.
type Frame struct {
	radio.Reception
	Bytes []byte
}

// An Inbox collects what a radio receives.
type Inbox struct {
	tb     testing.TB
	frames chan Frame
}

// Listen receives from r until the test ends, and then closes it.
func Listen(tb testing.TB, r radio.Radio) *Inbox {
	in := &Inbox{tb: tb, frames: make(chan Frame, 1024)}
	go func() {
		defer close(in.frames)
		buf := make([]byte, radio.MaxWSM)
		for {
			got, err := r.Receive(buf)
			if err != nil {
				if !errors.Is(err, net.ErrClosed) {
					tb.Errorf("Receive returned %v; only net.ErrClosed is allowed", err)
				}
				return
			}
			in.frames <- Frame{got, bytes.Clone(buf[:got.Len])}
		}
	}()
	tb.Cleanup(func() {
		r.Close()
		for open := true; open; {
			_, open = in.next()
		}
	})
	return in
}

func (in *Inbox) next() (Frame, bool) {
	in.tb.Helper()
	select {
	case f, open := <-in.frames:
		return f, open
	case <-time.After(testutil.Patience):
		in.tb.Fatal("Receive did not return")
		return Frame{}, false
	}
}

// Next waits for a frame.
func (in *Inbox) Next() Frame {
	in.tb.Helper()
	f, open := in.next()
	if !open {
		in.tb.Fatal("the radio was closed")
	}
	return f
}

// Expect requires that the next frame has the PSID and data of wsm. To show that
// a frame does not arrive, send another after it and expect that.
func (in *Inbox) Expect(wsm []byte) Frame {
	in.tb.Helper()
	want, err := wsmp.Decode(wsm)
	testutil.OK(in.tb, err)
	f := in.Next()
	if got, err := wsmp.Decode(f.Bytes); err != nil || got.PSID != want.PSID || !bytes.Equal(got.Data, want.Data) {
		in.tb.Fatalf("received %X (%v)\nwant     %X", f.Bytes, err, wsm)
	}
	return f
}

// Warns reports whether one of a radio's warnings contains some text.
func Warns(r radio.Radio, text string) bool {
	return strings.Contains(strings.Join(r.Status().Warnings, "\n"), text)
}
