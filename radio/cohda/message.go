package cohda

import (
	"encoding/binary"
	"fmt"

	"github.com/v2vauth/obud/internal/format/dot11"
	"github.com/v2vauth/obud/radio/internal/air"
)

// The host and the firmware exchange packed little-endian messages, one in each
// packet. Cohda's llc-api.h defines them.
var le = binary.LittleEndian

// Message types. Radio B's configuration and statistics are the types after radio A's.
const (
	typeVersion  = 0
	typeTransmit = 1
	typeReceive  = 2
	typeTxEvent  = 4
	typeConfigA  = 5
	typeStatsA   = 7
	typeError    = 17 // API 6.0
)

// request fills the result field of a message from the host. The kernel driver
// may show us such messages again.
const request = 0xC0DA

// Sizes of the fixed part of a body.
const (
	transmitLen = 20
	receiveLen  = 44
	fcsLen      = 4
)

// minWrite is the link header's length in Cohda's older driver, and Linux refuses
// a shorter packet. The driver goes by the message's own length, so zeros may follow.
const minWrite = 72

// padding returns what must follow a message of size bytes.
func padding(size int) []byte { return make([]byte, max(0, minWrite-size)) }

// An api is one version of the messages. Every header starts with the type and
// the whole length, and ends with the result.
type api struct {
	major        uint16
	headerLen    int
	referenceAt  int   // the header field that a transmit event repeats
	statsLen     int   // of one slot's statistics
	unconfigured int16 // the status of a frame sent before any channel was set
}

var (
	api3 = &api{major: 3, headerLen: 8, referenceAt: 4, statsLen: 158, unconfigured: -774}
	api6 = &api{major: 6, headerLen: 12, referenceAt: 6, statsLen: 160, unconfigured: -775}

	apis = map[string]*api{"3.0": api3, "6.0": api6}
)

func (a *api) appendHeader(dst []byte, kind uint16, bodyLen int, reference uint16) []byte {
	dst = append(dst, make([]byte, a.headerLen)...)
	header := dst[len(dst)-a.headerLen:]
	le.PutUint16(header, kind)
	le.PutUint16(header[2:], uint16(a.headerLen+bodyLen))
	le.PutUint16(header[a.referenceAt:], reference)
	le.PutUint16(header[a.headerLen-2:], request)
	return dst
}

// message is one message from the firmware.
type message struct {
	kind, reference uint16
	result          int16
	body            []byte
}

// parse returns false for a message that is cut short, or that a host sent.
func (a *api) parse(packet []byte) (message, bool) {
	if len(packet) < a.headerLen {
		return message{}, false
	}
	size, result := int(le.Uint16(packet[2:])), le.Uint16(packet[a.headerLen-2:])
	if size < a.headerLen || size > len(packet) || result == request {
		return message{}, false
	}
	return message{le.Uint16(packet), le.Uint16(packet[a.referenceAt:]), int16(result), packet[a.headerLen:size]}, true
}

// probe asks for the version. Its reference makes API 6.0's probe read as a
// request in API 3.0's shorter header too.
func (a *api) probe() []byte { return a.appendHeader(nil, typeVersion, 0, request) }

// parseVersion reads the answer to a probe, whose last four bytes are the version
// however long its header is. It returns nil and no error for any other packet. Any
// minor version will do: by llc-api.h, only a major mismatch blocks communication.
func parseVersion(packet []byte) (_ *api, minor uint16, _ error) {
	if len(packet) < 4 || le.Uint16(packet) != typeVersion {
		return nil, 0, nil
	}
	size := int(le.Uint16(packet[2:]))
	if size < api3.headerLen+4 || size > len(packet) {
		return nil, 0, nil
	}
	major, minor := le.Uint16(packet[size-4:]), le.Uint16(packet[size-2:])
	if major == 0 {
		return nil, 0, nil // API 6.0's probe itself
	}
	if a := apis[fmt.Sprintf("%d.0", major)]; a != nil && size == a.headerLen+4 {
		return a, minor, nil
	}
	return nil, 0, fmt.Errorf("the firmware speaks LLC API %d.%d with a header of %d bytes, and obud knows only 3 and 6; "+
		"install firmware that speaks one of those, or use the forward radio", major, minor, size-4)
}

// modulations are the firmware's codes for each rate at 10 MHz, in kb/s.
var modulations = map[int]uint8{3000: 0xB, 4500: 0xF, 6000: 0xA, 9000: 0xE, 12000: 0x9, 18000: 0xD, 24000: 0x8, 27000: 0xC}

// appendTransmit appends what comes before an 802.11 frame, which has no FCS.
func (a *api) appendTransmit(dst []byte, c *Config, reference uint16, frameLen int) []byte {
	const defaultAntenna, defaultPower, keepSequence = 4, -32767, 0x01
	power := int16(2 * c.PowerDBm)
	if c.Preset {
		power = defaultPower // zero would mean 0 dBm
	}
	dst = a.appendHeader(dst, typeTransmit, transmitLen+frameLen, reference)
	dst = append(dst, c.radioID(), uint8(c.Slot), defaultAntenna, modulations[c.RateKbps])
	dst = le.AppendUint16(dst, uint16(power))
	dst = append(dst, keepSequence, 0)
	dst = le.AppendUint64(dst, 0) // no expiry, which would be on the radio's own clock
	dst = le.AppendUint16(dst, uint16(frameLen))
	return append(dst, 0, 0)
}

// reception is a WSM that arrived intact.
type reception struct {
	radioID, slot uint8
	rssi          int // dBm at the better antenna, if hasRSSI
	hasRSSI       bool
	wsm           []byte
}

func (a *api) parseReception(packet []byte) (reception, bool) {
	const antennaOff = -32768
	m, ok := a.parse(packet)
	if !ok || m.kind != typeReceive || len(m.body) < receiveLen || m.body[3] != 1 {
		return reception{}, false
	}
	frame, size := m.body[receiveLen:], int(le.Uint16(m.body[24:]))
	if size < fcsLen || size > len(frame) {
		return reception{}, false
	}
	r := reception{radioID: m.body[0], slot: m.body[1]}
	if halves := max(int16(le.Uint16(m.body[4:])), int16(le.Uint16(m.body[6:]))); halves != antennaOff {
		r.rssi, r.hasRSSI = int(halves>>1), true
	}
	r.wsm, ok = dot11.WSM(frame[:size-fcsLen], false)
	return r, ok
}

// parseLoad returns the share of the last channel interval that was busy, if packet
// is the statistics of c's radio. The firmware sends those unasked.
func (a *api) parseLoad(packet []byte, c *Config) (float64, bool) {
	const ratioAt, tsfLen = 156, 8
	m, ok := a.parse(packet)
	if !ok || m.kind != typeStatsA+uint16(c.radioID()) || m.result != 0 || len(m.body) != 2*a.statsLen+tsfLen {
		return 0, false
	}
	return float64(m.body[c.Slot*a.statsLen+ratioAt]) / 255, true
}

// txStatus returns the fate of a frame from its transmit event: 0 if it was sent.
func (m message) txStatus() (int16, bool) {
	if m.result != 0 {
		return m.result, true // it never reached the radio
	}
	if len(m.body) < 2 {
		return 0, false
	}
	return int16(le.Uint16(m.body)), true
}

func (a *api) explain(status int16) string {
	reason := map[int16]string{
		-769:               "it expired in the queue",
		-771:               "the queue was full; send less often",
		-772:               "the unit has no such radio",
		-773:               "the firmware found it malformed",
		a.unconfigured:     "the radio had no channel",
		a.unconfigured - 1: "it was too long",
		-779:               "the radio is in its fail-safe state; restart the unit",
	}[status]
	if reason == "" {
		reason = "see eMKxStatus in Cohda's llc-api.h"
	}
	return fmt.Sprintf("status %d, %s", status, reason)
}

// configuration puts the radio on one channel for good. Both slots describe that
// channel, so that neither is invalid, and the mode selects ours.
func (a *api) configuration(c *Config) []byte {
	body := le.AppendUint16(nil, uint16(1+c.Slot))
	body = append(body, 0, 0)
	body = a.appendSlot(a.appendSlot(body, c), c)
	return append(a.appendHeader(nil, typeConfigA+uint16(c.radioID()), len(body), request), body...)
}

// tuned reports whether the firmware's account of its configuration has the
// radio on our channel all the time.
func (m message) tuned(c *Config) bool {
	if len(m.body) < 8 {
		return false
	}
	slot := m.body[4+c.Slot*((len(m.body)-4)/2):]
	return int(le.Uint16(m.body)) == 1+c.Slot && int(le.Uint16(slot)) == air.MHz(c.Channel)
}

// queues holds 802.11p's EDCA parameters in the firmware's order: frames without
// QoS, then voice, video, best effort and background.
var queues = [...]struct{ aifs, cwMin, cwMax uint16 }{{2, 15, 1023}, {2, 3, 7}, {3, 7, 15}, {6, 15, 1023}, {9, 15, 1023}}

func (a *api) appendSlot(dst []byte, c *Config) []byte {
	const (
		widthMHz, bothAntennas    = 10, 3
		waitForOtherRadio         = 1          // to finish sending
		carrierSense, busy        = -65, -85   // dBm
		slot, difs, sifs          = 13, 58, 32 // µs
		eifs                      = 178 - difs // the firmware takes EIFS less DIFS
		noRTS, shortTry, longTry  = 32767, 7, 4
		interval, guard           = 50000, 0 // µs
		lastFilter, keepDuplicate = 0x08, 0x10
		filters, filterLen        = 8, 16
	)
	words := func(values ...uint16) {
		for _, v := range values {
			dst = le.AppendUint16(dst, v)
		}
	}
	dBm := func(level int8) byte { return byte(level) }
	antennas := byte(bothAntennas)
	if c.Antenna != 0 {
		antennas = byte(c.Antenna)
	}

	words(uint16(air.MHz(c.Channel)))
	dst = append(dst, widthMHz, antennas, antennas, modulations[c.RateKbps])
	words(uint16(2 * c.PowerDBm))
	dst = append(dst, waitForOtherRadio, dBm(carrierSense))
	if a == api3 {
		words(slot, difs, sifs, eifs)
		for _, q := range queues {
			words(q.aifs|q.cwMin<<8, q.cwMax, 0)
		}
	} else {
		dst = append(dst, dBm(busy), 0, 0, 0)
		words(slot, difs, sifs, eifs, noRTS, shortTry, longTry)
		for _, q := range queues {
			words(q.aifs, q.cwMin, q.cwMax, 0)
		}
	}
	// One filter, for broadcasts. The radio then has no address to acknowledge,
	// and two senders with one address and sequence number are not taken for one.
	dst = append(dst, dot11.Broadcast+"\x00\x00"+dot11.Broadcast...)
	words(lastFilter | keepDuplicate)
	dst = append(dst, make([]byte, (filters-1)*filterLen)...)
	if a == api3 {
		words(shortTry, longTry, noRTS)
	}
	return le.AppendUint32(le.AppendUint32(dst, interval), guard)
}
