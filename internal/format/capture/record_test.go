package capture

import (
	"bytes"
	"encoding/binary"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/radiotest"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/loopback"
)

var quiet = hclog.NewNullLogger()

func recording(t *testing.T, m *loopback.Medium, path string, limit int64) radio.Radio {
	t.Helper()
	r, err := Record(m.Attach(), path, limit, quiet)
	testutil.OK(t, err)
	t.Cleanup(func() { r.Close() })
	return r
}

func framesIn(t *testing.T, path string) []Frame {
	t.Helper()
	file, err := os.ReadFile(path)
	testutil.OK(t, err)
	frames, err := readAll(file)
	testutil.OK(t, err)
	return frames
}

func settle() {
	time.Sleep(time.Second)
	synctest.Wait()
}

func warnings(r radio.Radio) string { return strings.Join(r.Status().Warnings, "\n") }

func TestRecorderConformance(t *testing.T) {
	radiotest.Conformance(t, func(t *testing.T) (a, b radio.Radio) {
		m, dir := loopback.New(loopback.Config{}), t.TempDir()
		return recording(t, m, filepath.Join(dir, "a"), MinLimit), recording(t, m, filepath.Join(dir, "b"), MinLimit)
	})
}

func TestBothDirectionsAreOnDiskWhileRunningAndAfterARestart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, path := loopback.New(loopback.Config{}), filepath.Join(t.TempDir(), "air.pcap")
		r, ping, pong := recording(t, m, path, MinLimit), radiotest.WSM(t, []byte("ping")), radiotest.WSM(t, []byte("pong"))
		radiotest.Send(t, r, ping)
		if r.Send(make([]byte, radio.MaxWSM+1), 0) == nil {
			t.Fatal("sent too much")
		}
		radiotest.Send(t, m.Attach(), pong)
		radiotest.Listen(t, r).Expect(pong)
		settle()
		f := framesIn(t, path)
		if len(f) != 2 || !bytes.Equal(f[0].WSM, ping) || f[0].Source[5] != byte(Sent) || !bytes.Equal(f[1].WSM, pong) || f[1].Source[5] != byte(Received) {
			t.Fatalf("%+v", f)
		}
		radiotest.Send(t, r, ping)
		testutil.OK(t, r.Close())
		for range 2 {
			testutil.OK(t, recording(t, m, path, MinLimit).Close())
		}
		if old, now := framesIn(t, path+".1"), framesIn(t, path); len(old) != 3 || len(now) != 0 {
			t.Errorf("%d frames kept, and %d new", len(old), len(now))
		}
	})
}

func TestTheNewestFramesAreKeptWithinTheLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		path := filepath.Join(dir, "air.pcap")
		r := recording(t, loopback.New(loopback.Config{}), path, MinLimit)
		const sent = 1000
		for i := range uint16(sent) {
			radiotest.Send(t, r, append(binary.BigEndian.AppendUint16(nil, i), make([]byte, 500)...))
			if i%300 == 0 {
				settle()
			}
		}
		testutil.OK(t, r.Close())
		entries, err := os.ReadDir(dir)
		testutil.OK(t, err)
		var size int64
		for _, e := range entries {
			info, err := e.Info()
			testutil.OK(t, err)
			size += info.Size()
		}
		if size > MinLimit || size < MinLimit/2 {
			t.Errorf("%d bytes on disk", size)
		}
		frames := append(framesIn(t, path+".1"), framesIn(t, path)...)
		for i, f := range frames {
			if got := be16(f.WSM); got != sent-len(frames)+i {
				t.Fatalf("frame %d of %d is number %d", i, len(frames), got)
			}
		}
	})
}

func TestOtherFilesAreNeverReplaced(t *testing.T) {
	dir := t.TempDir()
	at := func(name string) string { return filepath.Join(dir, name) }
	testutil.OK(t, os.WriteFile(at("notes"), []byte("mine"), 0o600))
	testutil.OK(t, os.WriteFile(at("air.1"), pcapOf(127, nil), 0o600))
	testutil.OK(t, os.Symlink(at("elsewhere"), at("link")))
	testutil.OK(t, unix.Mkfifo(at("pipe"), 0o600))
	for _, path := range []string{at("notes"), at("air"), at("link"), at("pipe"), dir, at("missing/air")} {
		if _, err := Record(loopback.New(loopback.Config{}).Attach(), path, MinLimit, quiet); err == nil || !strings.Contains(err.Error(), "choose") {
			t.Errorf("%s: %v", path, err)
		}
	}
}

func TestFullDiskCostsOnlyTheCapture(t *testing.T) {
	testutil.NeedRoot(t)
	dir := t.TempDir()
	if err := unix.Mount("tmpfs", dir, "tmpfs", 0, "size=256k"); err != nil {
		testutil.Missing(t, "a tmpfs mount (%v)", err)
	}
	defer func() { testutil.OK(t, unix.Unmount(dir, unix.MNT_DETACH)) }()
	synctest.Test(t, func(t *testing.T) {
		path, ballast := filepath.Join(dir, "air.pcap"), filepath.Join(dir, "ballast")
		testutil.OK(t, os.WriteFile(ballast, make([]byte, 128<<10), 0o600))
		r := recording(t, loopback.New(loopback.Config{}), path, 1<<30)
		for range 100 {
			radiotest.Send(t, r, make([]byte, 2000))
			settle()
		}
		kept := len(framesIn(t, path))
		if w := warnings(r); kept == 0 || !strings.Contains(w, "no space left") || !strings.Contains(w, "lacks") {
			t.Fatalf("%d frames kept; warnings: %s", kept, w)
		}
		testutil.OK(t, os.Remove(ballast))
		radiotest.Send(t, r, make([]byte, 2000))
		settle()
		if n := len(framesIn(t, path)); n != kept+1 || strings.Contains(warnings(r), "no space") {
			t.Fatalf("%d frames after %d; warnings: %s", n, kept, warnings(r))
		}
		testutil.OK(t, os.Remove(path))
		radiotest.Send(t, r, make([]byte, 2000))
		settle()
		if n := len(framesIn(t, path)); n != 1 {
			t.Errorf("%d frames after the capture was removed", n)
		}
	})
}

type stuckDisk chan struct{}

func (d stuckDisk) close() error { return nil }

func (d stuckDisk) write(records []byte) ([]byte, error) {
	if len(records) > 0 {
		<-d
	}
	return nil, nil
}

type rotating struct {
	radio.Radio
	count atomic.Uint64
}

func (r *rotating) Rotate() { r.count.Add(1) }

func TestStuckDiskDelaysNeitherTheRadioNorClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk := make(stuckDisk)
		defer close(disk)
		r := record(loopback.New(loopback.Config{}).Attach(), disk, quiet)
		radiotest.Send(t, r, nil)
		settle()
		start := time.Now()
		for range 2000 {
			radiotest.Send(t, r, make([]byte, 2018))
		}
		if time.Since(start) != 0 || !strings.Contains(warnings(r), "lacks 976 frames") {
			t.Errorf("sending took %v; warnings: %s", time.Since(start), warnings(r))
		}
		testutil.OK(t, r.Close())
		if time.Since(start) >= time.Second {
			t.Errorf("Close took %v", time.Since(start))
		}
	})
}

func TestRotatorIsPassedThroughAndNotInvented(t *testing.T) {
	inner := &rotating{Radio: loopback.New(loopback.Config{}).Attach()}
	with, without := record(inner, make(stuckDisk), quiet), record(inner.Radio, make(stuckDisk), quiet)
	defer with.Close()
	defer without.Close()
	with.(radio.Rotator).Rotate()
	if _, invented := without.(radio.Rotator); invented || inner.count.Load() != 1 {
		t.Errorf("invented: %v; rotations: %d", invented, inner.count.Load())
	}
}
