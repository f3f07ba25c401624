// Package logqueue keeps a daemon's log from holding it up. The log's reader may
// stall or die, and its disk may fill: lines are then counted and dropped.
package logqueue

import (
	"bytes"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
)

const (
	maxBytes     = 256 << 10 // that wait to be written
	stalledAfter = 5 * time.Second
	closeTimeout = time.Second
)

// A Queue passes each Write on, whole and in order, from a goroutine of its own.
// Lost, Problem and ReportTo may be called on nil.
type Queue struct {
	wake, done chan struct{}

	mu       sync.Mutex
	lines    [][]byte // the first is being written
	bytes    int
	moved    time.Time // when the first line became the first
	err      error     // of the last write
	lost     uint64
	reported uint64
	log      hclog.Logger
	closed   bool
}

// New starts a Queue that writes to w.
func New(w io.Writer) *Queue {
	q := &Queue{wake: make(chan struct{}, 1), done: make(chan struct{})}
	go func() {
		defer close(q.done)
		for range q.wake {
			for q.writeFirst(w) {
			}
		}
	}()
	return q
}

// Of returns w if it is a Queue, and otherwise nil.
func Of(w io.Writer) *Queue {
	q, _ := w.(*Queue)
	return q
}

// Write never waits and never fails.
func (q *Queue) Write(line []byte) (int, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed || q.bytes+len(line) > maxBytes {
		q.lost++
		return len(line), nil
	}
	if len(q.lines) == 0 {
		q.moved = time.Now()
	}
	q.lines, q.bytes = append(q.lines, bytes.Clone(line)), q.bytes+len(line)
	select {
	case q.wake <- struct{}{}:
	default:
	}
	return len(line), nil
}

// writeFirst is false if no line waits.
func (q *Queue) writeFirst(w io.Writer) bool {
	q.mu.Lock()
	if len(q.lines) == 0 {
		q.mu.Unlock()
		return false
	}
	line := q.lines[0]
	q.mu.Unlock()

	_, err := w.Write(line)

	q.mu.Lock()
	q.lines[0] = nil
	q.lines, q.bytes, q.moved, q.err = q.lines[1:], q.bytes-len(line), time.Now(), err
	var gap uint64
	if err != nil {
		q.lost++
	} else if len(q.lines) == 0 && q.log != nil {
		gap, q.reported = q.lost-q.reported, q.lost
	}
	log := q.log
	q.mu.Unlock()
	if gap > 0 {
		log.Error("lines of this log were lost", "lines", gap)
	}
	return true
}

// ReportTo names the logger that writes to q. Once the log works again after a
// loss, that is told how many lines are missing.
func (q *Queue) ReportTo(log hclog.Logger) {
	if q != nil {
		q.mu.Lock()
		defer q.mu.Unlock()
		q.log = log
	}
}

// Lost returns how many lines were dropped, or could not be written.
func (q *Queue) Lost() uint64 {
	if q == nil {
		return 0
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.lost
}

// Problem says why the log does not work, or is nil.
func (q *Queue) Problem() error {
	if q == nil {
		return nil
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	switch {
	case len(q.lines) > 0 && time.Since(q.moved) >= stalledAfter:
		return fmt.Errorf("the log's reader has taken nothing for %v or more, so lines may be lost; restart the program that reads standard error", stalledAfter)
	case q.err != nil:
		return fmt.Errorf("the log cannot be written (%w), so its lines are lost; make room on its disk, or if its reader has gone, restart the daemon", q.err)
	}
	return nil
}

// Close waits up to a second for the lines that are queued. Call it once.
func (q *Queue) Close() {
	q.mu.Lock()
	q.closed = true
	close(q.wake)
	q.mu.Unlock()
	select {
	case <-q.done:
	case <-time.After(closeTimeout):
	}
}
