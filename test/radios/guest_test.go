package radios

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"
	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/internal/testutil"
)

// Values of mac80211_hwsim's regtest parameter.
const (
	worldDomain = "regtest=0" // which forbids the ITS band
	openDomain  = "regtest=5"
)

// plugIn gives the guest three new radios, wlan0 to wlan2, until the test ends.
func plugIn(t *testing.T, domain string) {
	t.Helper()
	if os.Getenv("OBUD_HWSIM_GUEST") == "" {
		t.Skip("runs in the virtual machine of scripts/hwsim.sh")
	}
	command(t, "insmod", "/mac80211_hwsim.ko", "radios=3", domain)
	t.Cleanup(func() { unplug(t) })
}

func unplug(t *testing.T) {
	if _, err := os.Stat("/sys/module/mac80211_hwsim"); err == nil {
		command(t, "rmmod", "mac80211_hwsim")
	}
}

func command(t *testing.T, name string, args ...string) string {
	t.Helper()
	var stderr bytes.Buffer
	cmd := exec.Command(name, args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s%s", cmd, err, out, &stderr)
	}
	return string(out)
}

// A tap is a raw socket, with room for all that a test puts on the air.
type tap struct {
	t  *testing.T
	fd int
}

func openTap(t *testing.T, name string) tap {
	t.Helper()
	link, err := net.InterfaceByName(name)
	testutil.OK(t, err)
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	testutil.OK(t, err)
	t.Cleanup(func() { unix.Close(fd) })
	testutil.OK(t, errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 64<<20),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1),
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
		unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: unix.ETH_P_ALL << 8, Ifindex: link.Index})))
	return tap{t, fd}
}

// tapAir hears every frame that any radio sends, behind a radiotap header.
func tapAir(t *testing.T) tap {
	command(t, "ip", "link", "set", "hwsim0", "up")
	return openTap(t, "hwsim0")
}

type packet struct {
	at   time.Time
	data []byte
}

// drain returns what has arrived since the last call.
func (p tap) drain() (packets []packet) {
	p.t.Helper()
	for buf, oob := make([]byte, 4096), make([]byte, 64); ; {
		n, _, _, _, err := unix.Recvmsg(p.fd, buf, oob, 0)
		if errors.Is(err, unix.EAGAIN) {
			break
		}
		testutil.OK(p.t, err)
		var at unix.Timespec
		_, err = binary.Decode(oob[unix.CmsgLen(0):], binary.NativeEndian, &at)
		testutil.OK(p.t, err)
		packets = append(packets, packet{time.Unix(at.Unix()), bytes.Clone(buf[:n])})
	}
	if stats, err := unix.GetsockoptTpacketStats(p.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS); err != nil || stats.Drops > 0 {
		p.t.Fatalf("the tap missed frames: %+v, %v", stats, err)
	}
	return packets
}

// save writes the air's frames where the script collects them for tshark.
func (p tap) save(name string) []packet {
	file, err := os.Create("/air/" + name + ".pcap")
	testutil.OK(p.t, err)
	w, packets := pcapgo.NewWriter(file), p.drain()
	testutil.OK(p.t, w.WriteFileHeader(4096, layers.LinkTypeIEEE80211Radio))
	for _, packet := range packets {
		testutil.OK(p.t, w.WritePacket(gopacket.CaptureInfo{Timestamp: packet.at, CaptureLength: len(packet.data), Length: len(packet.data)}, packet.data))
	}
	testutil.OK(p.t, file.Close())
	return packets
}

// decode reads a frame from the air with gopacket, not with our own parser.
func decode(t *testing.T, p packet) (*layers.RadioTap, *layers.Dot11) {
	t.Helper()
	radiotap, header := new(layers.RadioTap), new(layers.Dot11)
	testutil.OK(t, radiotap.DecodeFromBytes(p.data, gopacket.NilDecodeFeedback))
	testutil.OK(t, header.DecodeFromBytes(radiotap.Payload, gopacket.NilDecodeFeedback))
	return radiotap, header
}
