package capture

import (
	"bytes"
	"strings"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
)

const (
	dot11Hex = "0000" + macsHex + "FFFFFFFFFFFF 1000" // after frame control
	snapHex  = "AAAA03000000 88DC"
	udpHex   = "2328 2328 0012 0000 01"
	ipv4Hex  = "45 00 0026 0000 0000 40 11 0000 7F000001 7F000001"
	addrsHex = "FE800000000000000000000000000001 FF020000000000000000000000000001"
	ipv6Hex  = "60000000 0012 11 01" + addrsHex
)

// carriers lists what can come before a WSM.
var carriers = []struct {
	name   string
	link   linkType
	before string
	source bool
}{
	{"Ethernet", linkEthernet, macsHex + "88DC", true},
	{"two VLAN tags", linkEthernet, macsHex + "88A8 0001 8100 0002 88DC", true},
	{"802.3 with a bare EtherType", linkEthernet, macsHex + "000B 88DC", true},
	{"802.3 with SNAP", linkEthernet, macsHex + "0011" + snapHex, true},
	{"802.11 data with SNAP", link80211, "0800" + dot11Hex + snapHex, true},
	{"802.11 QoS with a bare EtherType", link80211, "8800" + dot11Hex + "2000 88DC", true},
	{"802.11 with four addresses and HT control", link80211, "8883" + dot11Hex + "020000000008 2000 00000000 88DC", true},
	{"radiotap", linkRadiotap, "0000 0800 00000000 8800" + dot11Hex + "2000 88DC", true},
	{"radiotap with padding", linkRadiotap, "0000 0900 02000000 20 8800" + dot11Hex + "2000 0000" + snapHex, true},
	{"SLL", linkSLL, "0004 0001 0006 0200000000070000 88DC", true},
	{"SLL with a bare EtherType", linkSLL, "0001 0001 0006 0200000000070000 0004 88DC", true},
	{"SLL of a monitor interface", linkSLL, "0003 0323 0000 0000000000000000 0004 0000 0800 00000000 0800" + dot11Hex + snapHex, true},
	{"SLL2", linkSLL2, "88DC 0000 00000002 0001 01 06 0200000000070000", true},
	{"SLL of a modem", linkSLL, "0000 0207 0000 0000000000000000 86DD" + ipv6Hex + udpHex, false},
	{"UDP over IPv4", linkEthernet, macsHex + "0800" + ipv4Hex + udpHex, true},
	{"raw IPv4", linkIPv4, ipv4Hex + udpHex, false},
	{"raw IPv6 with options", linkRaw, "60000000 001A 00 01" + addrsHex + "1100 010400000000" + udpHex, false},
	{"modem metadata", linkIPv6, ipv6Hex + "2328 2328 001A 0000 FF 02020101 0000 01 01", false},
	{"BSD loopback", linkNull, "02000000" + ipv4Hex + udpHex, false},
}

func TestEveryCarrier(t *testing.T) {
	for _, tc := range carriers {
		whole := testutil.Unhex(tc.before + wsmHex)
		frames, err := readAll(pcapOf(uint32(tc.link), whole))
		if err != nil || len(frames) != 1 || !bytes.Equal(frames[0].WSM, testutil.Unhex(wsmHex)) || (frames[0].Source.String() == "02:00:00:00:00:07") != tc.source {
			t.Errorf("%s: %+v, %v", tc.name, frames, err)
		}
		for n := range len(testutil.Unhex(tc.before)) {
			if frames, err := readAll(pcapOf(uint32(tc.link), whole[:n])); err != nil || len(frames) != 0 {
				t.Errorf("%s cut to %d bytes: %+v, %v", tc.name, n, frames, err)
			}
		}
	}
}

func TestOtherTrafficIsPassedOver(t *testing.T) {
	for name, tc := range map[string]struct {
		link   linkType
		packet string
	}{
		"GeoNetworking":        {linkEthernet, macsHex + "8947 88DC" + wsmHex},
		"a beacon":             {link80211, "8000" + dot11Hex + "88DC" + wsmHex},
		"protected data":       {link80211, "0840" + dot11Hex + "88DC" + wsmHex},
		"TCP":                  {linkRaw, strings.Replace(ipv4Hex, "40 11", "40 06", 1) + udpHex + wsmHex},
		"a later fragment":     {linkRaw, strings.Replace(ipv4Hex, "0000 40", "00B9 40", 1) + udpHex + wsmHex},
		"the ETSI family":      {linkRaw, ipv4Hex + "2328 2328 0012 0000 03" + wsmHex},
		"DNS with the id 0103": {linkRaw, ipv4Hex + "C000 0035 0014 0000 0103 0100 0001 0000 0000 0000"},
		"UDP that starts 0103": {linkRaw, ipv4Hex + "C000 C001 0014 0000 0103 0020 01AA 0102 0304 0506"},
	} {
		if frames, err := readAll(pcapOf(uint32(tc.link), testutil.Unhex(tc.packet))); err != nil || len(frames) != 0 {
			t.Errorf("%s: %+v, %v", name, frames, err)
		}
	}
}

func TestBareDataInUDPAndAFirstFragment(t *testing.T) {
	frames, err := readAll(pcapOf(uint32(linkRaw),
		testutil.Unhex(ipv4Hex+"2328 2328 0010 0000 01 03 00 8002 02 0013 0000"), // padded by the link
		testutil.Unhex(ipv4Hex+"2328 2328 0800 0000 01 03 00 20 87F2 0380")))
	if err != nil || len(frames) != 2 || len(frames[0].WSM) != 7 || frames[0].Partial || !frames[1].Partial {
		t.Errorf("%+v, %v", frames, err)
	}
}
