package pc5

import (
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/internal/text"
	"github.com/v2vauth/obud/radio/internal/load"
)

// A loadFile follows the file in which a program built on the SDK leaves the modem's
// busy percentage. With no path it measures nothing.
type loadFile struct {
	load.Meter
	path    string
	written time.Time // when last read; belongs to read
}

// read takes the file's value if it has been written since the last call. Its age is
// not judged by the system clock, which a vehicle sets late. So whatever is there at
// first, which may be from the last trip, is not taken.
func (l *loadFile) read() {
	f, err := os.OpenFile(l.path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil || !info.Mode().IsRegular() || info.ModTime().Equal(l.written) {
		return
	}
	content, _ := io.ReadAll(io.LimitReader(f, 64)) // it is empty while it is being rewritten
	percent, err := strconv.ParseFloat(strings.TrimSpace(string(content)), 64)
	if err != nil {
		return
	}
	if !l.written.IsZero() && percent >= 0 && percent <= 100 { // the SDK gives -1 for unknown
		l.SetRatio(percent / 100)
	}
	l.written = info.ModTime()
}

func (l *loadFile) warnings() []string {
	if _, _, ok := l.ChannelTime(); ok || l.path == "" {
		return nil
	}
	return []string{fmt.Sprintf("load_file %s has had no new percentage from 0 to 100 for %v; have your program rewrite it at least once a second", text.Safe(l.path), load.Lasts)}
}
