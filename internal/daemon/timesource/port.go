package timesource

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/internal/text"
)

var speeds = map[int]uint32{
	4800: unix.B4800, 9600: unix.B9600, 19200: unix.B19200, 38400: unix.B38400, 57600: unix.B57600,
	115200: unix.B115200, 230400: unix.B230400, 460800: unix.B460800, 921600: unix.B921600,
}

// likelySpeeds is the order in which speeds are tried.
var likelySpeeds = []int{9600, 4800, 38400, 115200, 19200, 57600, 230400, 460800, 921600}

func checkBaud(baud int) error {
	if _, ok := speeds[baud]; !ok && baud != 0 {
		return fmt.Errorf("%d is not one of the speeds %v; leave it out to have the speed found", baud, slices.Sorted(maps.Keys(speeds)))
	}
	return nil
}

// A port is a serial device in Go's poller, so that deadlines work and Close
// ends a pending Read. Calling Fd would undo that.
type port struct {
	*os.File
}

// openPort leaves the speed as it is if baud is 0.
func openPort(path string, baud int) (port, error) {
	if err := errors.Join(checkBaud(baud), checkDevice(path)); err != nil {
		return port{}, err
	}
	f, err := os.OpenFile(path, os.O_RDONLY|unix.O_NOCTTY|unix.O_NONBLOCK, 0)
	if err != nil {
		return port{}, deviceError(path, err)
	}
	p := port{f}
	if err := p.configure(baud); err != nil {
		f.Close()
		return port{}, deviceError(path, err)
	}
	return p, nil
}

// configure sets raw 8N1 and drops what is queued, whose age is unknown.
func (p port) configure(baud int) error {
	conn, err := p.SyscallConn()
	if err != nil {
		return err
	}
	if failed := conn.Control(func(fd uintptr) { err = makeRaw(int(fd), baud) }); failed != nil {
		return failed
	}
	return err
}

func makeRaw(fd, baud int) error {
	t, err := unix.IoctlGetTermios(fd, unix.TCGETS)
	if err != nil {
		return err
	}
	speed := t.Cflag & unix.CBAUD
	if baud != 0 {
		speed = speeds[baud]
	}
	t.Iflag, t.Oflag, t.Lflag = unix.IGNBRK, 0, 0
	t.Cflag = speed | unix.CS8 | unix.CREAD | unix.CLOCAL
	t.Cc[unix.VMIN], t.Cc[unix.VTIME] = 1, 0
	if err := unix.IoctlSetTermios(fd, unix.TCSETS, t); err != nil {
		return err
	}
	return unix.IoctlSetInt(fd, unix.TCFLSH, unix.TCIFLUSH)
}

// replaced reports whether the path has stopped naming the open device.
func (p port) replaced() bool {
	open, err := p.Stat()
	if err != nil {
		return true
	}
	named, err := os.Stat(p.Name())
	return err != nil || !os.SameFile(open, named)
}

// checkDevice does not open the device.
func checkDevice(path string) error {
	info, err := os.Stat(path)
	switch {
	case err != nil:
	case info.Mode()&fs.ModeCharDevice == 0:
		err = unix.ENOTTY
	default:
		err = unix.Access(path, unix.R_OK)
	}
	if err != nil {
		return deviceError(path, err)
	}
	return nil
}

func deviceError(path string, err error) error {
	path = text.Safe(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%s does not exist; plug the receiver in, or look for its name in /dev/serial/by-id", path)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("no permission to read %s; add this user to the device's group, usually dialout", path)
	case errors.Is(err, unix.ENOTTY):
		return fmt.Errorf("%s is not a serial port; name the receiver's port, such as /dev/ttyACM0", path)
	case errors.Is(err, unix.EBUSY):
		return fmt.Errorf("another program holds %s; if it is gpsd, use a gpsd block in place of the gnss block", path)
	}
	return fmt.Errorf("cannot use %s (%w); check the receiver's cable", path, cause(err))
}

// cause strips the path, which may be unfit for a terminal, from a file error.
func cause(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}
