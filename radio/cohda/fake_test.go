package cohda_test

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"sync"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/radiotest"
	"github.com/v2vauth/obud/internal/testutil/tuntest"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/cohda"
	"github.com/v2vauth/obud/radio/dsrc"
)

// The fake firmware shares no code with the driver. Its sizes and offsets are
// those that a C compiler gives for the structures in Cohda's llc-api.h.

var le = binary.LittleEndian

type version struct {
	name                   string
	major, minor           uint16
	header, ref, ret       int // the header's size, and two offsets in it
	config, slot           int // sizes
	unconfigured           int16
	slotTime, rts, retries int // offsets in a slot
	queues, queueSize      int
	filters, interval      int
	stats                  int // the size of one slot's
}

var (
	v3 = version{"3.0", 3, 0, 8, 4, 6, 392, 190, -774, 10, 180, 176, 18, 6, 48, 182, 158}
	v6 = version{"6.0", 6, 0, 12, 6, 10, 424, 204, -775, 14, 22, 24, 28, 8, 68, 196, 160}
)

func eachVersion(t *testing.T, test func(*testing.T, version)) {
	for _, v := range []version{v3, v6} {
		t.Run("API "+v.name, func(t *testing.T) { test(t, v) })
	}
}

func put16(b []byte, at, value int) { le.PutUint16(b[at:], uint16(value)) }
func get16(b []byte, at int) int    { return int(le.Uint16(b[at:])) }

func (v version) message(kind, ref, ret int, body []byte) []byte {
	m := append(make([]byte, v.header), body...)
	put16(m, 0, kind)
	put16(m, 2, len(m))
	put16(m, v.ref, ref)
	put16(m, v.ret, ret)
	return m
}

// rxPacket reports a frame, which must end in its FCS, at -60.5 and -70 dBm.
func (v version) rxPacket(radioID, slot byte, frame []byte) []byte {
	body := append(make([]byte, 44), frame...)
	body[0], body[1], body[2], body[3] = radioID, slot, 0xA, 1
	put16(body, 4, -140)
	put16(body, 6, -121)
	put16(body, 8, -200)
	put16(body, 10, -200)
	put16(body, 24, len(frame))
	return v.message(2, 0, 0, body)
}

func (v version) txEvent(ref, ret int, status int16) []byte {
	body := make([]byte, 40)
	put16(body, 0, int(status))
	return v.message(4, ref, ret, body)
}

// statistics gives each slot's busy ratio, out of 255, among counters that are all ones.
func (v version) statistics(radioID int, ratios [2]byte) []byte {
	body := bytes.Repeat([]byte{0xFF}, 2*v.stats+8)
	body[156], body[v.stats+156] = ratios[0], ratios[1]
	return v.message(7+radioID, 0, 0, body)
}

func withFCS(frame []byte) []byte {
	return le.AppendUint32(bytes.Clone(frame), crc32.ChecksumIEEE(frame))
}

// airFrame is a QoS Data broadcast with its FCS.
func airFrame(source, llc string, wsm []byte) []byte {
	const everyone = "\xFF\xFF\xFF\xFF\xFF\xFF"
	return withFCS(append([]byte("\x88\x00\x00\x00"+everyone+source+everyone+"\x10\x00\x20\x00"+llc), wsm...))
}

// behaviour is what a test may change in a running fake.
type behaviour struct {
	peer       *fake
	configured [2][]byte // the body that each radio was last given
	deaf       bool      // answers nothing
	noEvents   bool      // takes frames and says nothing
	refusal    int       // of any configuration
	txStatus   int16
}

type fake struct {
	version
	t      *testing.T
	ns     *radiotest.Namespace
	device *tuntest.Device
	sent   chan []byte // the body of each TxPacket

	mu sync.Mutex
	behaviour
	probes, configs int
}

func newFake(t *testing.T, v version) *fake {
	f := &fake{version: v, t: t, ns: radiotest.NewNamespace(t), sent: make(chan []byte, 1024)}
	f.plug()
	return f
}

// plug loads the firmware afresh behind a new interface.
func (f *fake) plug() {
	device := tuntest.New(f.t, f.ns, "cw-llc0")
	f.change(func() { f.device, f.configured = device, [2][]byte{} })
	device.Serve(f.handle)
}

func (f *fake) change(change func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change()
}

func (f *fake) deliver(message []byte) { f.device.Deliver(0x04FF, message) }

func (f *fake) handle(m []byte) {
	f.mu.Lock()
	defer f.mu.Unlock()
	// Linux refuses a write that is shorter than the older driver's link header, and
	// that driver then takes as much as the length field says.
	size := get16(m, 2)
	if len(m) != max(size, 72) || len(bytes.Trim(m[size:], "\x00")) > 0 {
		f.t.Errorf("the length or the padding is wrong in %X", m)
		return
	}
	m = m[:size]
	f.deliver(m) // Cohda's kernel driver echoes what it is given
	kind := get16(m, 0)
	if kind == 0 {
		f.probes++
	}
	if f.deaf || len(m) < f.header || kind == 0 && len(m) != f.header {
		return
	}
	if get16(m, f.ret) != 0xC0DA {
		f.t.Errorf("%X is not marked as a request", m)
	}
	ref, body := get16(m, f.ref), m[f.header:]
	switch kind {
	case 0:
		f.deliver(f.message(0, ref, 0, le.AppendUint16(le.AppendUint16(nil, f.major), f.minor)))
	case 1:
		f.transmit(ref, body)
	case 5, 6:
		f.configs++
		if len(m) != f.config {
			f.t.Errorf("a configuration of %d bytes, want %d", len(m), f.config)
		} else if f.refusal == 0 {
			f.configured[kind-5] = body
		}
		f.deliver(f.message(kind, ref, f.refusal, body))
	default:
		f.t.Errorf("unexpected message %X", m)
	}
}

func (f *fake) transmit(ref int, body []byte) {
	frame, status := body[20:], f.txStatus
	if get16(body, 16) != len(frame) {
		f.t.Errorf("the frame length is wrong in %X", body)
	}
	if config := f.configured[body[0]]; config == nil || get16(config, 0) != 1+int(body[1]) {
		status = f.unconfigured
	}
	f.sent <- body
	if f.noEvents {
		return
	}
	if status == 0 && f.peer != nil {
		f.peer.deliver(f.peer.rxPacket(0, 0, withFCS(frame)))
	}
	f.deliver(f.txEvent(ref, 0, status))
}

func usual() cohda.Config {
	return cohda.Config{Config: dsrc.Config{Interface: "cw-llc0", Channel: 180, PowerDBm: 23, RateKbps: 6000}}
}

func (f *fake) open(c cohda.Config) (r radio.Radio) {
	f.t.Helper()
	var err error
	f.ns.Do(func() { r, err = cohda.Open(c) })
	if err != nil {
		f.t.Fatal(err)
	}
	f.t.Cleanup(func() { r.Close() })
	return r
}

func (f *fake) openUp(c cohda.Config) radio.Radio {
	f.t.Helper()
	r := f.open(c)
	testutil.Await(f.t, "the radio is up", func() bool { return r.Status().Up })
	return r
}
