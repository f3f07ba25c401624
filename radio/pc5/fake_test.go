package pc5_test

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/radiotest"
	"github.com/v2vauth/obud/internal/testutil/tuntest"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/pc5"
)

// Reports as Qualcomm's SDK reads them. The short one has the subframe and
// subchannel. The full one adds a destination id, RSSI of -80 and -71 dBm, padding,
// SCI, delay and a subchannel count; their values include the start and end bytes.
const (
	shortReport = "\xFF\x02\x02\x01\x01\x03\x01\x01\x01"
	fullReport  = "\xFF\x02\x02\x01\xFF\x03\x01\x01" + "\x04\x04\x01\x00\x00\x00" + "\x05\x02\xB0\xB9" + "\x00\x00" +
		"\x06\x04\xFF\x01\xFF\x01" + "\x07\x04\x01\x01\x01\x01" + "\x08\x01\x01" + "\x01"
)

// sent is a datagram as it reached the modem.
type sent struct {
	from    uint16
	to      netip.AddrPort
	class   uint8
	payload []byte
}

// A modem is the far side of a raw-IP interface. It shares no code with the driver.
type modem struct {
	t      *testing.T
	ns     *radiotest.Namespace
	device *tuntest.Device
	sent   chan sent
	peer   atomic.Pointer[modem]
}

func newModem(t *testing.T) *modem {
	m := &modem{t: t, ns: radiotest.NewNamespace(t), sent: make(chan sent, 1024)}
	m.plug()
	return m
}

func (m *modem) plug() {
	m.device = tuntest.New(m.t, m.ns, "rmnet_data1")
	m.device.Serve(m.handle)
	m.address()
}

func (m *modem) address() {
	address := &netlink.Addr{IPNet: &net.IPNet{IP: net.ParseIP("fe80::1"), Mask: net.CIDRMask(64, 128)}, Flags: unix.IFA_F_NODAD}
	if err := m.ns.AddrAdd(m.ns.Link("rmnet_data1"), address); err != nil {
		m.t.Fatal(err)
	}
}

func (m *modem) handle(packet []byte) {
	if packet[6] == unix.IPPROTO_FRAGMENT {
		m.t.Error("a datagram was fragmented")
	}
	if packet[6] != unix.IPPROTO_UDP {
		return
	}
	be := binary.BigEndian
	s := sent{
		from: be.Uint16(packet[40:]), to: netip.AddrPortFrom(netip.AddrFrom16([16]byte(packet[24:])), be.Uint16(packet[42:])),
		class: uint8(be.Uint16(packet) >> 4), payload: packet[48:],
	}
	m.sent <- s
	if peer := m.peer.Load(); peer != nil && s.from == 2550 {
		peer.deliver(slices.Concat([]byte(shortReport), s.payload))
		peer.deliver([]byte(fullReport))
	}
}

// deliver hands the subscription a datagram from layer-2 id ABCDEF. It uses the group
// that the SDK joins, which a socket does not hear by default.
func (m *modem) deliver(payload []byte) {
	m.device.Deliver(unix.ETH_P_IPV6, m.packet("ff02::2", payload))
}

func (m *modem) packet(group string, payload []byte) []byte {
	ip := &layers.IPv6{Version: 6, NextHeader: layers.IPProtocolUDP, HopLimit: 1, SrcIP: net.ParseIP("fe80::ab:cdef"), DstIP: net.ParseIP(group)}
	udp := &layers.UDP{SrcPort: 9000, DstPort: 9000}
	buf := gopacket.NewSerializeBuffer()
	err := udp.SetNetworkLayerForChecksum(ip)
	if err == nil {
		err = gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, ip, udp, gopacket.Payload(payload))
	}
	if err != nil {
		m.t.Error(err)
	}
	return buf.Bytes()
}

func usual() pc5.Config {
	return pc5.Config{Interface: "rmnet_data1", SourcePort: 2550, ReceivePort: 9000, CommandTimeout: time.Minute}
}

func (m *modem) open(c pc5.Config) (r radio.Radio) {
	m.t.Helper()
	var err error
	m.ns.Do(func() { r, err = pc5.Open(c) })
	if err != nil {
		m.t.Fatal(err)
	}
	m.t.Cleanup(func() { r.Close() })
	return r
}

func (m *modem) openUp(c pc5.Config) radio.Radio {
	m.t.Helper()
	r := m.open(c)
	testutil.Await(m.t, "the radio is up", func() bool { return r.Status().Up })
	return r
}
