package timesource

import (
	"errors"
	"io"
	"os"
	"runtime"
	"testing"

	"github.com/tarm/serial"
	"golang.org/x/sys/unix"
)

// openUnprivileged calls openPort on a thread that file permissions bind, even for root.
func openUnprivileged(path string, baud int) (p io.ReadCloser, err error) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread() // the thread ends with the goroutine
		if err = unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &new([2]unix.CapUserData)[0]); err == nil {
			p, err = openPort(path, baud)
		}
	}()
	<-done
	return p, err
}

func TestEveryKindOfPortIsRead(t *testing.T) {
	for name, c := range map[string]struct {
		mode          os.FileMode
		baud          int
		before, after uint32
		library       bool
	}{
		"a given speed":            {0o600, 4800, unix.B38400, unix.B4800, true},
		"the present speed":        {0o600, 0, unix.B57600, unix.B57600, true},
		"an unusual present speed": {0o600, 0, unix.B2400, unix.B2400, false},
		"read-only":                {0o400, 4800, unix.B38400, unix.B4800, false},
		"read-only, present speed": {0o400, 0, unix.B57600, unix.B57600, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			receiver := newPTY(t)
			fd := int(receiver.Fd())
			// This keeps the settings and the queue while the port is not open.
			held, err := os.OpenFile(receiver.path, os.O_RDONLY|unix.O_NOCTTY, 0)
			if err != nil {
				t.Fatal(err)
			}
			defer held.Close()
			lineByLine := &unix.Termios{Cflag: c.before | unix.CS8 | unix.CREAD, Lflag: unix.ICANON}
			if err := errors.Join(unix.IoctlSetTermios(fd, unix.TCSETS, lineByLine), os.Chmod(receiver.path, c.mode)); err != nil {
				t.Fatal(err)
			}
			receiver.say("queued\n")
			p, err := openUnprivileged(receiver.path, c.baud)
			if err != nil {
				t.Fatal(err)
			}
			defer p.Close()
			if _, library := p.(*serial.Port); library != c.library {
				t.Errorf("opened as %T", p)
			}
			if got, err := unix.IoctlGetTermios(fd, unix.TCGETS); err != nil || got.Cflag&unix.CBAUD != c.after {
				t.Errorf("settings %+v, %v", got, err)
			}
			receiver.say("$")
			got := make([]byte, 16)
			n, err := p.Read(got)
			for tries := 0; errors.Is(err, io.EOF) && tries < 100; tries++ {
				n, err = p.Read(got)
			}
			if string(got[:n]) != "$" {
				t.Errorf("read %q, %v", got[:n], err)
			}
			if n, err := p.Read(got); n != 0 || !errors.Is(err, io.EOF) {
				t.Errorf("silence gave %d bytes, %v", n, err)
			}
		})
	}
}
