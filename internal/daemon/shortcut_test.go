package daemon

import (
	"encoding/binary"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/v2vauth/obud/client"
)

func TestShortcutsEndBeforeAnyEventIsQueued(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := new(Daemon)
		l, err := d.Listen(client.Filter{})
		if err != nil {
			t.Fatal(err)
		}
		var taken, queued []byte
		take := func(e *client.Event) bool {
			if e.Frame != nil {
				t.Error("a listener got a frame that it did not ask for")
			}
			taken = append(taken, e.Payload[0])
			return e.Payload[0] != 5
		}
		buf := []byte{0} // reused, as the receive buffer is
		publish := func(after time.Duration) {
			time.Sleep(after)
			buf[0]++
			d.listeners.publish(&client.Event{Type: client.MessageEvent, Message: client.Message{Verified: true, Payload: buf, Frame: buf}})
		}
		drain := func() {
			for len(l.Events()) > 0 {
				queued = append(queued, (<-l.Events()).Payload[0])
			}
		}

		l.Shortcut(take)
		publish(shortcutGap) // 1 is taken
		publish(0)           // 2 comes too soon
		publish(shortcutGap) // 3 must follow it
		l.Shortcut(take)
		publish(shortcutGap) // 4 too: the queue was not empty
		drain()
		l.Shortcut(take)
		publish(shortcutGap) // 5 is taken, and the last
		publish(shortcutGap)
		drain()
		if !slices.Equal(taken, []byte{1, 5}) || !slices.Equal(queued, []byte{2, 3, 4, 6}) {
			t.Errorf("%v were taken and %v queued", taken, queued)
		}
	})
}

func TestOnlyAFewListenersGetShortcuts(t *testing.T) {
	d, taken, queued := new(Daemon), 0, 0
	for range maxListeners {
		l, err := d.Listen(client.Filter{})
		if err != nil {
			t.Fatal(err)
		}
		l.Shortcut(func(*client.Event) bool { taken++; return true })
	}
	d.listeners.publish(&client.Event{Type: client.PeriodEvent})
	for _, l := range d.listeners.listeners {
		queued += len(l.Events())
	}
	if taken != maxShortcuts || queued != maxListeners-maxShortcuts {
		t.Errorf("%d were taken and %d queued", taken, queued)
	}
}

func TestRecentFramesKeepTheirStatedSize(t *testing.T) {
	var r recentFrames
	id := func(i int) messageID { return messageID(binary.BigEndian.AppendUint64(nil, uint64(i))) }
	const size = 2000
	for i := range 3 * recentSize / size {
		r.remember(id(i), 0x20, slices.Repeat([]byte{byte(i)}, size))
		oldest := max(0, i-recentSize/(size+recentHeaderSize))
		if _, data, ok := r.find(id(oldest)); !ok || len(data) != size || data[size-1] != byte(oldest) {
			t.Fatalf("after frame %d, frame %d is gone", i, oldest)
		}
	}
	if _, _, ok := r.find(id(0)); ok {
		t.Error("the first frame is still there")
	}
}
