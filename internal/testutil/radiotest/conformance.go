// Package radiotest holds the test that every radio back end must pass, and
// helpers for the back ends' own tests.
package radiotest

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/wsmp"
)

// A Pair opens two radios on a new, lossless link. It leaves closing them to its
// caller, and removes anything else in t.Cleanup.
type Pair func(t *testing.T) (a, b radio.Radio)

// Conformance checks the contract of radio.Radio. It counts goroutines and file
// descriptors, so the calling test must not be parallel.
func Conformance(t *testing.T, open Pair) {
	with := func(t *testing.T, check func(*testing.T, radio.Radio, radio.Radio)) {
		a, b := open(t)
		t.Cleanup(func() { a.Close(); b.Close() })
		testutil.Await(t, "both radios are up", func() bool { return a.Status().Up && b.Status().Up })
		check(t, a, b)
	}
	for _, c := range []struct {
		name  string
		check func(t *testing.T, a, b radio.Radio)
	}{
		{"status claims no more than it knows", honestStatus},
		{"long and short messages arrive whole", wholeMessages},
		{"one byte over the limit is refused", overLimit},
		{"every PSID size and priority arrives", psidsAndPriorities},
		{"a frame arrives once and not at its sender", noEcho},
		{"concurrent senders lose nothing", concurrentSenders},
		{"Close wakes Receive on a silent link", closeWakes},
	} {
		t.Run(c.name, func(t *testing.T) { with(t, c.check) })
	}

	t.Run("starting and stopping leaks nothing", func(t *testing.T) {
		goroutines, files := goleak.IgnoreCurrent(), openFiles()
		for range 3 {
			t.Run("once", func(t *testing.T) { with(t, noEcho) })
		}
		goleak.VerifyNone(t, goroutines)
		testutil.Await(t, "every file descriptor is closed", func() bool { return openFiles() <= files })
	})
}

// openFiles returns 0 where there is no /proc.
func openFiles() int {
	entries, _ := os.ReadDir("/proc/self/fd")
	return len(entries)
}

func honestStatus(t *testing.T, a, _ radio.Radio) {
	s := a.Status()
	if s.Kind == "" || s.Problem != "" || s.MaxWSM < 600 || s.MaxWSM > radio.MaxWSM || s.Overruns != 0 || s.Confirmed != 0 {
		t.Errorf("a new radio has status %+v", s)
	}
	Send(t, a, WSM(t, []byte("nobody is listening")))
	if s := a.Status(); !s.Confirms && s.Confirmed+s.Failed != 0 {
		t.Errorf("a radio that cannot confirm has status %+v", s)
	}
}

func wholeMessages(t *testing.T, a, b radio.Radio) {
	in := Listen(t, b)
	// These bytes look like message ids, an envelope and the EtherType.
	pattern := bytes.Repeat([]byte{0x00, 0x14, 0x00, 0x20, 0x03, 0x80, 0x88, 0xDC, 0x0A}, radio.MaxWSM/8)
	limit := wsmp.MaxUnsecured(0x20, a.Status().MaxWSM)
	for _, n := range []int{0, 1, 127, 128, 255, 256, 257, 511, 1400, limit} {
		want := WSM(t, pattern[:min(n, limit)])
		lent := bytes.Clone(want)
		Send(t, a, lent)
		clear(lent)
		in.Expect(want)
	}
}

func overLimit(t *testing.T, a, b radio.Radio) {
	in, limit := Listen(t, b), a.Status().MaxWSM
	err := a.Send(WSM(t, make([]byte, wsmp.MaxUnsecured(0x20, limit)+1)), 0)
	if err == nil || errors.Is(err, radio.ErrDown) || !strings.Contains(err.Error(), strconv.Itoa(limit)) {
		t.Errorf("got %v, want an error that names the limit of %d", err, limit)
	}
	after := WSM(t, []byte("after"))
	Send(t, a, after)
	in.Expect(after)
}

func psidsAndPriorities(t *testing.T, a, b radio.Radio) {
	in := Listen(t, b)
	for priority, psid := range []wsmp.PSID{0x20, 0x7F, 0x80, 0x405A, 0x4080, 0x20407F, 0x204097, wsmp.MaxPSID} {
		wsm, err := wsmp.AppendUnsecured(nil, psid, []byte{byte(priority)})
		if err == nil {
			err = a.Send(wsm, uint8(priority))
		}
		if err != nil {
			t.Fatalf("PSID %v at priority %d: %v", psid, priority, err)
		}
		in.Expect(wsm)
	}
}

func noEcho(t *testing.T, a, b radio.Radio) {
	inA, inB := Listen(t, a), Listen(t, b)
	for round := range 2 {
		ping, pong := WSM(t, fmt.Append(nil, "ping", round)), WSM(t, fmt.Append(nil, "pong", round))
		Send(t, a, ping)
		inB.Expect(ping)
		Send(t, b, pong)
		inA.Expect(pong)
	}
}

func concurrentSenders(t *testing.T, a, b radio.Radio) {
	const senders, each = 4, 10
	in := Listen(t, b)
	var wg sync.WaitGroup
	for sender := range senders {
		wg.Go(func() {
			for i := range each {
				if err := a.Send(WSM(t, []byte{byte(sender*each + i)}), uint8(sender)); err != nil {
					t.Error(err)
				}
				if rotator, ok := b.(radio.Rotator); ok && i == 0 {
					rotator.Rotate()
				}
				a.Status()
				b.Status()
			}
		})
	}
	wg.Wait()
	seen := map[string]bool{}
	for range senders * each {
		m, err := wsmp.Decode(in.Next().Bytes)
		if err != nil || seen[string(m.Data)] {
			t.Fatalf("received %X twice, or damaged: %v", m.Data, err)
		}
		seen[string(m.Data)] = true
	}
}

func closeWakes(t *testing.T, a, b radio.Radio) {
	in, wsm := Listen(t, b), WSM(t, []byte("last"))
	Send(t, a, wsm)
	in.Expect(wsm)
	if err := b.Close(); err != nil {
		t.Errorf("Close: %v", err)
	}
	if f, open := in.next(); open {
		t.Fatalf("received %X after Close", f.Bytes)
	}
	if _, err := b.Receive(make([]byte, radio.MaxWSM)); !errors.Is(err, net.ErrClosed) {
		t.Errorf("Receive after Close: %v", err)
	}
	if b.Send(wsm, 0) == nil || b.Status().Up {
		t.Errorf("a closed radio still sends, or has status %+v", b.Status())
	}
}
