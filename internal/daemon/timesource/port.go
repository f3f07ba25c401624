package timesource

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/tarm/serial"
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

// readTimeout is the longest that a read of a silent port takes. Closing the port
// does not end a read, so the reader must look for cancellation between reads.
const readTimeout = 200 * time.Millisecond

// openPort sets raw 8N1, and drops what is queued, whose age is unknown. It leaves
// the speed as it is if baud is 0. A read that times out returns io.EOF.
func openPort(path string, baud int) (io.ReadCloser, error) {
	if err := errors.Join(checkBaud(baud), checkDevice(path)); err != nil {
		return nil, err
	}
	f, err := os.OpenFile(path, os.O_RDONLY|unix.O_NOCTTY|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, deviceError(path, err)
	}
	p, err := configure(f, baud)
	if p != f || err != nil {
		f.Close()
	}
	if err != nil {
		return nil, deviceError(path, err)
	}
	return p, nil
}

// configure opens f's device again with package serial. That needs write
// permission and a speed, so without them it sets up and returns f itself.
func configure(f *os.File, baud int) (io.ReadCloser, error) {
	fd := int(f.Fd())
	t, err := unix.IoctlGetTermios(fd, unix.TCGETS)
	if err != nil {
		return nil, err
	}
	defer unix.IoctlSetInt(fd, unix.TCFLSH, unix.TCIFLUSH) //nolint:errcheck // a port that has gone fails its first read
	code := cmp.Or(speeds[baud], t.Cflag&unix.CBAUD)
	for speed := range speeds {
		if speeds[speed] != code {
			continue
		}
		p, err := serial.OpenPort(&serial.Config{Name: f.Name(), Baud: speed, ReadTimeout: readTimeout})
		if !errors.Is(err, fs.ErrPermission) {
			return p, err
		}
	}
	*t = unix.Termios{Iflag: unix.IGNPAR, Cflag: code | unix.CS8 | unix.CREAD | unix.CLOCAL}
	t.Cc[unix.VTIME] = uint8(readTimeout / (100 * time.Millisecond))
	return f, errors.Join(unix.IoctlSetTermios(fd, unix.TCSETS, t), unix.SetNonblock(fd, false))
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
