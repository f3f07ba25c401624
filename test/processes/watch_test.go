package processes

import (
	"encoding/binary"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/internal/testutil"
)

// A watch counts the steps of a process's work on a keystore: each file or
// directory that it makes, renames or removes. A moment counted in steps falls
// inside that work however fast or loaded the machine is.
type watch struct {
	t       *testing.T
	root    string
	fd      int
	notices *os.File
	steps   int
}

func newWatch(t *testing.T, root string) *watch {
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	testutil.OK(t, err)
	w := &watch{t: t, root: root, fd: fd, notices: os.NewFile(uintptr(fd), "inotify")}
	testutil.OK(t, os.MkdirAll(root, 0o700))
	w.cover()
	return w
}

func (w *watch) close() { w.notices.Close() }

// cover watches every directory. One may vanish meanwhile.
func (w *watch) cover() {
	_ = filepath.WalkDir(w.root, func(path string, d fs.DirEntry, err error) error {
		if err == nil && d.IsDir() {
			_, _ = unix.InotifyAddWatch(w.fd, path, unix.IN_CREATE|unix.IN_MOVED_TO|unix.IN_DELETE)
		}
		return nil
	})
}

// until returns after a step, or once the work is over.
func (w *watch) until(step int, over func() bool) {
	w.t.Helper()
	var buf [4096]byte
	for began := time.Now(); w.steps < step; {
		testutil.OK(w.t, w.notices.SetReadDeadline(time.Now().Add(20*time.Millisecond)))
		n, err := w.notices.Read(buf[:])
		if err != nil && over() {
			return
		}
		if time.Since(began) > testutil.Patience {
			w.t.Fatalf("the work stopped at step %d", w.steps)
		}
		for rest := buf[:n]; len(rest) > 0; w.steps++ {
			mask, nameSize := binary.NativeEndian.Uint32(rest[4:]), binary.NativeEndian.Uint32(rest[12:])
			if mask&unix.IN_ISDIR != 0 {
				w.cover()
			}
			rest = rest[unix.SizeofInotifyEvent+nameSize:]
		}
	}
}
