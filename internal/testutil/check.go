package testutil

import (
	"encoding/hex"
	"errors"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

// Must returns a call's result, and panics on its error.
func Must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// Err returns a call's error, without its result.
func Err[T any](_ T, err error) error { return err }

// OK ends the test on an error.
func OK(tb testing.TB, err error) {
	tb.Helper()
	WantErr(tb, err, nil)
}

// WantErr ends the test unless got is, or wraps, want.
func WantErr(tb testing.TB, got, want error) {
	tb.Helper()
	if !errors.Is(got, want) {
		tb.Fatalf("got error %v, want %v", got, want)
	}
}

// WantText ends the test unless there is an error that contains all the words.
func WantText(tb testing.TB, err error, words ...string) {
	tb.Helper()
	if err == nil || slices.ContainsFunc(words, func(w string) bool { return !strings.Contains(err.Error(), w) }) {
		tb.Fatalf("got %v, want an error that says %q", err, words)
	}
}

// Unhex decodes hexadecimal digits, which may have spaces between them.
func Unhex(s string) []byte { return Must(hex.DecodeString(strings.ReplaceAll(s, " ", ""))) }

// Patience bounds each wait. Only a failing test uses it up.
const Patience = time.Minute

// Await polls until done is true, and ends the test if that takes too long.
func Await(tb testing.TB, what string, done func() bool) {
	tb.Helper()
	if !Poll(done) {
		tb.Fatalf("gave up waiting after %v: %s", Patience, what)
	}
}

// Poll reports whether done becomes true within Patience.
func Poll(done func() bool) bool {
	deadline := time.Now().Add(Patience)
	for pause := time.Millisecond; !done(); pause = min(pause+pause/2, 50*time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
		time.Sleep(pause)
	}
	return true
}

// ShortDir is tb.TempDir, with a path short enough for a Unix socket.
func ShortDir(tb testing.TB) string {
	tb.Helper()
	dir, err := os.MkdirTemp("/tmp", "obud-")
	OK(tb, err)
	tb.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

// A Buffer collects output that one goroutine writes while another reads it.
type Buffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *Buffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *Buffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}
