package daemon

import (
	"context"
	"runtime"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/testutil"
)

func messageEvent(payload []byte) *client.Event {
	return &client.Event{Type: client.MessageEvent, Message: client.Message{Verified: true, Payload: payload, Frame: payload}}
}

// drain takes all that waits, and counts it by type. A LostEvent counts as what it says.
func drain(l *Listener) map[client.EventType]int {
	counts := map[client.EventType]int{}
	for len(l.events) > 0 {
		batch, _ := l.Next(context.Background(), nil, nil)
		for _, e := range batch {
			counts[e.Type] += max(1, int(e.Lost))
		}
	}
	return counts
}

func TestShortcutsEndBeforeAnyEventIsQueued(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := new(Daemon)
		l := testutil.Must(d.Listen("test", client.Filter{}))
		defer l.Close()
		const last = shortcutRun + 3
		var taken, queued []byte
		take := func(e *client.Event) bool {
			if e.Frame != nil {
				t.Error("a listener got a frame that it did not ask for")
			}
			taken = append(taken, e.Payload[0])
			return e.Payload[0] != last
		}
		next := func() {
			batch, _ := l.Next(t.Context(), nil, take)
			for _, e := range batch {
				queued = append(queued, e.Payload[0])
			}
		}
		buf := []byte{0} // reused, as the receive buffer is
		publish := func(after time.Duration) {
			time.Sleep(after)
			synctest.Wait()
			buf[0]++
			d.listeners.publish(messageEvent(buf))
		}

		go next()
		var run []byte
		for range shortcutRun {
			publish(0)
			run = append(run, buf[0])
		}
		publish(0)               // this comes too soon
		publish(shortcutRunTime) // and this must follow it
		next()
		go next()
		publish(0) // this is taken, and the last
		publish(0)
		next()
		if !slices.Equal(taken, append(run, last)) || !slices.Equal(queued, []byte{last - 2, last - 1, last + 1}) {
			t.Errorf("%v were taken and %v queued", taken, queued)
		}
	})
}

func TestOnlyAFewListenersGetShortcuts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d, taken, queued := new(Daemon), 0, make(chan int, maxListeners)
		defer d.listeners.close()
		for range maxListeners {
			l := testutil.Must(d.Listen("test", client.Filter{}))
			go func() {
				batch, _ := l.Next(t.Context(), nil, func(*client.Event) bool { taken++; return true })
				queued <- len(batch)
			}()
		}
		synctest.Wait()
		d.listeners.publish(&client.Event{Type: client.PeriodEvent})
		synctest.Wait()
		if taken != maxShortcuts || len(queued) != maxListeners-maxShortcuts {
			t.Errorf("%d were taken and %d queued", taken, len(queued))
		}
	})
}

func liveHeap() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

// Listeners that stall at different times hold different events, so nothing is shared.
func TestStalledListenersShareOneBoundAndCostAKeenOneNothing(t *testing.T) {
	const each, burst = 1000, 50
	d, payload := new(Daemon), make([]byte, 2000)
	keen := testutil.Must(d.Listen("keen", client.Filter{Frames: true}))
	var stalled []*Listener
	before := liveHeap()
	for range 12 {
		stalled = append(stalled, testutil.Must(d.Listen("stalled", client.Filter{Frames: true})))
		for range each / burst {
			for range burst {
				d.listeners.publish(messageEvent(payload))
			}
			if got := drain(keen); got[client.MessageEvent] != burst || got[client.LostEvent] != 0 {
				t.Fatalf("beside %d stalled listeners, the keen one got %v", len(stalled), got)
			}
		}
		d.listeners.publish(&client.Event{Type: client.PeriodEvent})
	}
	if grown := liveHeap() - before; grown > maxQueued*11/10 || grown < maxQueued/2 {
		t.Errorf("the backlogs take %d bytes of the heap", grown)
	}

	var lost uint64
	for i, l := range stalled {
		got, rounds := drain(l), len(stalled)-i
		if got[client.MessageEvent]+got[client.LostEvent] != rounds*each || got[client.PeriodEvent] != rounds {
			t.Errorf("of %d messages and %d periods, a listener got %v", rounds*each, rounds, got)
		}
		lost += uint64(got[client.LostEvent])
	}
	keen.Close()
	if d.listeners.queued != 0 || d.listeners.lost.Load() != lost {
		t.Errorf("%d bytes are still counted; the status has %d lost, and the listeners %d", d.listeners.queued, d.listeners.lost.Load(), lost)
	}
}

func TestAStalledListenerIsNamedUntilItReads(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := new(Daemon)
		l := testutil.Must(d.Listen("process 7", client.Filter{}))
		time.Sleep(time.Hour) // an idle listener has not stalled
		d.listeners.publish(messageEvent(nil))
		testutil.OK(t, d.SlowListeners())
		time.Sleep(stalledAfter)
		testutil.WantText(t, d.SlowListeners(), "(process 7)")
		drain(l)
		testutil.OK(t, d.SlowListeners())

		for range maxBacklog {
			d.listeners.publish(messageEvent(nil))
		}
		drain(l)
		testutil.WantText(t, d.SlowListeners(), "(process 7)")
		time.Sleep(lossShownFor)
		testutil.OK(t, d.SlowListeners())
	})
}

func TestAFullBacklogOfUsualMessagesFitsTheBound(t *testing.T) {
	d := new(Daemon)
	l, e := testutil.Must(d.Listen("test", client.Filter{})), messageEvent(make([]byte, 200))
	e.ID = messageID{}.String()
	for l.hasRoomFor(e.Type) {
		if d.listeners.publish(e); l.lost > 0 {
			t.Fatalf("there was room for only %d messages", len(l.events))
		}
	}
}
