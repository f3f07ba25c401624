package nl80211

import (
	"encoding/binary"
	"errors"
	"fmt"
	"iter"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// A family sends a command to nl80211, and returns the attributes of each message
// of the answer.
type family func(command uint8, flags int, args ...*nl.RtAttr) ([]attributes, error)

// lookup is needed for each set-up, since the family's id changes when cfg80211 is
// loaded again.
func lookup() (family, error) {
	f, err := netlink.GenlFamilyGet("nl80211")
	if errors.Is(err, unix.ENOENT) {
		return nil, errNotWireless
	} else if err != nil {
		return nil, fmt.Errorf("cannot reach nl80211: %w", err)
	}
	return familyID(f.ID).ask, nil
}

func u32(kind, value int) *nl.RtAttr { return nl.NewRtAttr(kind, nl.Uint32Attr(uint32(value))) }

// do runs a command that has no answer but success or failure.
func (f family) do(command uint8, args ...*nl.RtAttr) error {
	_, err := f(command, unix.NLM_F_ACK, args...)
	return err
}

type familyID uint16

func (f familyID) ask(command uint8, flags int, args ...*nl.RtAttr) ([]attributes, error) {
	const headerLen = 4 // command, version, two reserved bytes
	req := nl.NewNetlinkRequest(int(f), flags)
	req.AddRawData([]byte{command, 1, 0, 0})
	for _, arg := range args {
		req.AddRawData(arg.Serialize())
	}
	messages, err := req.Execute(unix.NETLINK_GENERIC, 0)
	if err != nil {
		return nil, err
	}
	var answer []attributes
	for _, m := range messages {
		if len(m) >= headerLen {
			answer = append(answer, m[headerLen:])
		}
	}
	return answer, nil
}

// attributes is a run of netlink attributes.
type attributes []byte

// all yields each type and value, and stops at one that is cut short.
func (a attributes) all() iter.Seq2[int, attributes] {
	return func(yield func(int, attributes) bool) {
		for rest := a; len(rest) >= unix.NLA_HDRLEN; {
			size := int(binary.NativeEndian.Uint16(rest))
			kind := binary.NativeEndian.Uint16(rest[2:]) &^ (unix.NLA_F_NESTED | unix.NLA_F_NET_BYTEORDER)
			if size < unix.NLA_HDRLEN || size > len(rest) || !yield(int(kind), rest[unix.NLA_HDRLEN:size]) {
				return
			}
			rest = rest[min(len(rest), (size+3)&^3):]
		}
	}
}

// get returns nil if the attribute is absent. A flag is empty, but not nil.
func (a attributes) get(kind int) attributes {
	for k, value := range a.all() {
		if k == kind {
			return value
		}
	}
	return nil
}

func (a attributes) has(kind int) bool { return a.get(kind) != nil }

// number returns a 32-bit attribute, or 0 if it is absent.
func (a attributes) number(kind int) int {
	if value := a.get(kind); len(value) == 4 {
		return int(binary.NativeEndian.Uint32(value))
	}
	return 0
}
