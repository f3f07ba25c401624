// Package tuntest lets a test play the hardware behind a network interface that
// has no link header, as a Cohda's LLC interface and a modem's rmnet have none.
package tuntest

import (
	"encoding/binary"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/radiotest"
)

// A Device is the far side of an interface.
type Device struct {
	file *os.File
	done chan struct{}
}

// New makes an interface that is up, until Remove or the end of the test. Once
// Serve is called, it takes what the host sends.
func New(tb testing.TB, ns *radiotest.Namespace, name string) *Device {
	tb.Helper()
	var fd int
	var err error
	ns.Do(func() { fd, err = unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0) })
	if err != nil {
		testutil.Missing(tb, "/dev/net/tun (%v)", err)
	}
	req, err := unix.NewIfreq(name)
	if err == nil {
		req.SetUint16(unix.IFF_TUN)
		err = unix.IoctlIfreq(fd, unix.TUNSETIFF, req)
	}
	d := &Device{file: os.NewFile(uintptr(fd), name)}
	tb.Cleanup(d.Remove)
	if err == nil {
		const none = 1 // no link-local address, so no IPv6 traffic of the kernel's own
		err = ns.LinkSetIP6AddrGenMode(ns.Link(name), none)
	}
	testutil.OK(tb, err)
	ns.SetUp(name, true)
	return d
}

// Serve passes each packet that the host sends to handle, in another goroutine.
func (d *Device) Serve(handle func(packet []byte)) {
	d.done = make(chan struct{})
	go func() {
		defer close(d.done)
		for {
			buf := make([]byte, 4096)
			n, err := d.file.Read(buf)
			if err != nil {
				return
			}
			handle(buf[4:n]) // after two bytes of flags and two of protocol
		}
	}()
}

// Deliver hands the host a packet. As with hardware, it is lost if the interface
// is down or gone.
func (d *Device) Deliver(protocol uint16, packet []byte) {
	_, _ = d.file.Write(append(binary.BigEndian.AppendUint16([]byte{0, 0}, protocol), packet...))
}

// Remove makes the interface vanish.
func (d *Device) Remove() {
	d.file.Close()
	if d.done != nil {
		<-d.done
	}
}
