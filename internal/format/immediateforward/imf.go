// Package immediateforward reads and writes the Immediate Forward datagram of the USDOT
// roadside unit specification 4.1: lines of Key=Value that ask a radio to send
// one message.
package immediateforward

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/v2vauth/obud/internal/text"
	"github.com/v2vauth/obud/wsmp"
)

// MaxDatagram is the size of the largest datagram that Parse reads.
const MaxDatagram = 16 << 10

// A Message is one request to send.
type Message struct {
	Type     string // a label such as "BSM"
	PSID     wsmp.PSID
	Priority uint8  // 802.11 user priority, 0 to 7
	Mode     string // "CONT" or "ALT"
	Channel  string // a number, "CCH" or "SCH"
	Sign     bool   // whether the radio is asked to sign
	Encrypt  bool   // whether the radio is asked to encrypt
	Payload  []byte
}

// AppendText appends the datagram as V2X-Hub writes it: all twelve lines, the
// PSID p-encoded after "0x", and upper-case hexadecimal.
func (m *Message) AppendText(dst []byte) ([]byte, error) {
	psid, err := m.PSID.AppendBinary(make([]byte, 0, 4))
	if err != nil {
		return dst, err
	}
	if m.Priority > 7 {
		return dst, fmt.Errorf("priority %d is not from 0 to 7", m.Priority)
	}
	for _, value := range []string{m.Type, m.Mode, m.Channel} {
		if !text.Printable(value) || strings.Contains(value, "#") {
			return dst, fmt.Errorf("%q holds a control character or #, which a datagram cannot carry", value)
		}
	}
	return fmt.Appendf(dst, "Version=0.7\nType=%s\nPSID=0x%X\nPriority=%d\nTxMode=%s\nTxChannel=%s\n"+
		"TxInterval=0\nDeliveryStart=\nDeliveryStop=\nSignature=%s\nEncryption=%s\nPayload=%X\n",
		m.Type, psid, m.Priority, m.Mode, m.Channel, truth[m.Sign], truth[m.Encrypt], m.Payload), nil
}

var truth = map[bool]string{false: "False", true: "True"}

// Parse reads one datagram. Only PSID and Payload must be there. Keys may come
// in any order and case; unknown keys, blank lines, # comments, spaces around
// keys and values, and a C string's final NUL are passed over. The text may have
// any encoding and line ends that text.Decode reads.
//
// A request to store and repeat (a TxInterval other than 0) is refused, since
// sending it once would quietly do something else.
func Parse(datagram []byte) (Message, error) {
	if len(datagram) > MaxDatagram {
		return Message{}, fmt.Errorf("the datagram is larger than the limit of %d bytes", MaxDatagram)
	}
	if end := len(datagram) - 1; end >= 0 && bytes.IndexByte(datagram, 0) == end {
		datagram = datagram[:end]
	}
	clean, err := text.Decode(datagram)
	if err != nil {
		return Message{}, errors.New("the datagram is not text; send Key=Value lines, with the message in hexadecimal after Payload=")
	}
	var m Message
	seen := make(map[string]bool, 12)
	number := 0
	for line := range strings.Lines(string(clean)) {
		number++
		line, _, _ = strings.Cut(line, "#")
		if line = strings.TrimSpace(line); line == "" {
			continue
		}
		key, value, ok := strings.Cut(line, "=")
		if !ok {
			return Message{}, fmt.Errorf("line %d: %.32q is not Key=Value", number, line)
		}
		key = strings.TrimSpace(key)
		name := strings.ToLower(key)
		if seen[name] {
			return Message{}, fmt.Errorf("line %d: %.32q comes twice; send one message in each datagram", number, key)
		}
		seen[name] = true
		if err := m.set(name, strings.TrimSpace(value)); err != nil {
			return Message{}, fmt.Errorf("line %d: %s: %w", number, key, err)
		}
	}
	for _, key := range []string{"PSID", "Payload"} {
		if !seen[strings.ToLower(key)] {
			return Message{}, fmt.Errorf("the datagram has no %s= line", key)
		}
	}
	return m, nil
}

func (m *Message) set(key, value string) (err error) {
	switch key {
	case "type":
		m.Type, err = label(value)
	case "psid":
		m.PSID, err = parsePSID(value)
	case "priority":
		n, err := strconv.ParseUint(value, 10, 3)
		if err != nil && value != "" {
			return fmt.Errorf("%.32q is not a number from 0 to 7", value)
		}
		m.Priority = uint8(n)
	case "txmode":
		m.Mode, err = label(strings.ToUpper(value))
	case "txchannel":
		m.Channel, err = label(strings.ToUpper(value))
	case "txinterval":
		if strings.Trim(value, "0.") != "" {
			return fmt.Errorf("%.32q asks for the message to be stored and repeated; use 0 and send each repeat yourself", value)
		}
	case "signature":
		m.Sign, err = parseBool(value)
	case "encryption":
		m.Encrypt, err = parseBool(value)
	case "payload":
		if m.Payload, err = hex.DecodeString(strings.Join(strings.Fields(cut0x(value)), "")); err != nil {
			return errors.New("this is not hexadecimal with two digits for each byte")
		}
	}
	return err
}

func label(value string) (string, error) {
	if !text.Printable(value) {
		return "", fmt.Errorf("%.32q holds a control character", value)
	}
	return value, nil
}

func parseBool(value string) (bool, error) {
	switch strings.ToLower(value) {
	case "true", "1":
		return true, nil
	case "false", "0", "":
		return false, nil
	}
	return false, fmt.Errorf("%.32q is neither True nor False", value)
}

func cut0x(s string) string {
	return strings.TrimPrefix(strings.TrimPrefix(s, "0x"), "0X")
}

// parsePSID reads hexadecimal, with or without "0x". Senders mix two notations,
// CARMA's driver within one file: SPaT is both 8002 and 0082. Digits that make
// exactly one p-encoded PSID are read as that, and any others as a plain value.
func parsePSID(value string) (wsmp.PSID, error) {
	digits := cut0x(value)
	n, err := strconv.ParseUint(digits, 16, 32)
	if err != nil {
		return 0, fmt.Errorf("%.32q is not hexadecimal of at most four bytes, such as 0x20 or 0x8002", value)
	}
	wire := binary.BigEndian.AppendUint32(nil, uint32(n))
	for len(wire) > 1 && wire[0] == 0 {
		wire = wire[1:]
	}
	if psid, err := wsmp.ParsePSID(fmt.Sprintf("0p%X", wire)); err == nil {
		return psid, nil
	}
	if n > uint64(wsmp.MaxPSID) {
		return 0, fmt.Errorf("%.32q is neither a p-encoded PSID nor a value up to %v", value, wsmp.MaxPSID)
	}
	return wsmp.PSID(n), nil
}
