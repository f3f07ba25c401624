// Package sock holds the Linux sockets that the radio back ends share.
package sock

import (
	"errors"
	"fmt"
	"net"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/radio"
)

const (
	// receiveBuffer is what we ask for. The kernel doubles it, and charges each
	// frame 1 to 2 KB: a quarter of a second at 25,000 frames/s.
	receiveBuffer = 6 << 20
	smallBuffer   = 1 << 20

	// errorPause keeps a read that fails again and again from spinning.
	errorPause = 20 * time.Millisecond
)

// TooLarge is the reason, besides those for dropping a frame, about which the daemon
// asks a radio's optional method Advise(reason string) string. That returns the
// radio's setting that is most likely at fault, and what to do, or "".
const TooLarge = "too_large"

// ErrQueueFull is returned by a write that would have had to wait.
var ErrQueueFull = errors.New("the transmit queue is full; send less often")

// SharedAddress returns the locally administered MAC address that every unit
// sends from by default, so that it identifies none of them.
func SharedAddress() net.HardwareAddr { return net.HardwareAddr{0x02, 0, 0, 0, 0x88, 0xDC} }

// CheckSize refuses a WSM that is over a radio's limit.
func CheckSize(wsm []byte, limit int) error {
	if len(wsm) > limit {
		return fmt.Errorf("a WSM of %d bytes exceeds this radio's limit of %d", len(wsm), limit)
	}
	return nil
}

// control runs f on the descriptor, which stays open meanwhile.
func control(raw syscall.RawConn, f func(fd int) error) error {
	var inner error
	if err := raw.Control(func(fd uintptr) { inner = f(int(fd)) }); err != nil {
		return err
	}
	return inner
}

// growBuffer enlarges the receive buffer, and warns if it stays small.
func growBuffer(fd int) (warnings []string) {
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, receiveBuffer) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, receiveBuffer) // judged by its effect
	}
	size, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF)
	if err != nil || size >= smallBuffer {
		return nil
	}
	return []string{fmt.Sprintf("the receive buffer is only %d KB, so bursts may overrun it; run `sysctl -w net.core.rmem_max=%d` and restart",
		size>>10, receiveBuffer)}
}

// sendError sorts what a write returned into the errors that radio.Radio names.
func sendError(err error, where string) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, unix.EAGAIN), errors.Is(err, unix.ENOBUFS):
		return ErrQueueFull
	case errors.Is(err, unix.ENETDOWN), errors.Is(err, unix.ENXIO), errors.Is(err, unix.ENODEV),
		errors.Is(err, unix.ENETUNREACH), errors.Is(err, unix.EHOSTUNREACH), errors.Is(err, unix.EADDRNOTAVAIL):
		return fmt.Errorf("%w: cannot send to %s: %w", radio.ErrDown, where, err)
	}
	return fmt.Errorf("cannot send to %s: %w", where, err)
}
