package atomicfile

import (
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
)

// holds requires that a directory has just these files, and so no temporary one.
func holds(t *testing.T, dir string, want map[string]string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	testutil.OK(t, err)
	got := map[string]string{}
	for _, e := range entries {
		data, _ := os.ReadFile(filepath.Join(dir, e.Name())) // a directory is empty
		got[e.Name()] = string(data)
	}
	if !maps.Equal(got, want) {
		t.Fatalf("the directory holds %q, want %q", got, want)
	}
}

func stat(t *testing.T, path string) (st syscall.Stat_t) {
	t.Helper()
	testutil.OK(t, syscall.Stat(path, &st))
	return st
}

func writeOne(path string, data []byte) error {
	return WriteAll(filepath.Dir(path), []File{{filepath.Base(path), data}})
}

func TestEverythingIsPrivateWhateverTheUmask(t *testing.T) {
	top := t.TempDir()
	defer syscall.Umask(syscall.Umask(0))
	dir := filepath.Join(top, "a", "b")
	testutil.OK(t, MkdirAll(dir+"/"))
	testutil.OK(t, MkdirAll(dir))
	testutil.OK(t, os.WriteFile(filepath.Join(dir, "was-public"), nil, 0o666))
	testutil.OK(t, writeOne(filepath.Join(dir, "was-public"), []byte("1")))
	testutil.OK(t, Create(filepath.Join(dir, "created"), []byte("2")))
	testutil.OK(t, WriteAll(dir, []File{{"batch", []byte("3")}, {"empty", nil}}))
	holds(t, dir, map[string]string{"was-public": "1", "created": "2", "batch": "3", "empty": ""})
	for path, want := range map[string]uint32{"a": 0o700, "a/b": 0o700, "a/b/was-public": 0o600, "a/b/created": 0o600, "a/b/batch": 0o600} {
		if got := stat(t, filepath.Join(top, path)).Mode & 0o7777; got != want {
			t.Errorf("%s has mode %o, want %o", path, got, want)
		}
	}
}

func TestOneOfManyCreatesWins(t *testing.T) {
	dir := t.TempDir()
	var errs [8]error
	var racers sync.WaitGroup
	for i := range errs {
		racers.Go(func() { errs[i] = Create(filepath.Join(dir, "key"), []byte{byte(i)}) })
	}
	racers.Wait()
	winners := 0
	for i, err := range errs {
		if err == nil {
			winners++
			holds(t, dir, map[string]string{"key": string([]byte{byte(i)})})
		} else if !errors.Is(err, fs.ErrExist) {
			t.Error(err)
		}
	}
	if winners != 1 {
		t.Errorf("%d succeeded", winners)
	}
}

func TestAReaderSeesOnlyWholeContents(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	contents := func(b byte) []byte { return bytes.Repeat([]byte{b}, 64<<10+int(b)) }
	testutil.OK(t, writeOne(path, contents(0)))
	var done atomic.Bool
	var reader sync.WaitGroup
	defer reader.Wait()
	defer done.Store(true)
	reader.Go(func() {
		for !done.Load() {
			if data, err := os.ReadFile(path); len(data) == 0 || !bytes.Equal(data, contents(data[0])) {
				t.Errorf("read %d bytes that are no whole version: %v", len(data), err)
				return
			}
		}
	})
	for b := range byte(40) {
		testutil.OK(t, writeOne(path, contents(b)))
	}
}

// A kill can come at any step, so look at the directory before each.
func TestNoFileIsNamedUntilAllAreWritten(t *testing.T) {
	dir := t.TempDir()
	testutil.OK(t, WriteAll(dir, []File{{"a", []byte("old")}, {"b", []byte("old")}}))
	var order []string
	testutil.OK(t, write(dir, []File{{"b", []byte("new")}, {"a", []byte("new")}}, func(from, to string) error {
		temps, _ := filepath.Glob(filepath.Join(dir, TempPrefix+"*"))
		want := map[string]string{"a": "old", "b": []string{"old", "new"}[len(order)]}
		for _, temp := range temps {
			want[filepath.Base(temp)] = "new"
		}
		if holds(t, dir, want); len(temps) != 2-len(order) {
			t.Errorf("before publishing %s there are %d temporary files", to, len(temps))
		}
		order = append(order, filepath.Base(to))
		return os.Rename(from, to)
	}))
	if got := strings.Join(order, ""); got != "ba" {
		t.Errorf("published in the order %q", got)
	}
}

func TestAFailureKeepsTheOldContentsAndNamesTheFile(t *testing.T) {
	dir := t.TempDir()
	testutil.OK(t, WriteAll(dir, []File{{"first", []byte("old")}, {"last", []byte("old")}}))
	testutil.OK(t, os.MkdirAll(filepath.Join(dir, "blocked", "by this"), 0o700))
	err := WriteAll(dir, []File{{"first", []byte("new")}, {"blocked", []byte("new")}, {"last", []byte("new")}})
	holds(t, dir, map[string]string{"first": "new", "blocked": "", "last": "old"})

	for path, err := range map[string]error{
		"blocked":      err,
		"missing/file": writeOne(filepath.Join(dir, "missing", "file"), nil),
		"last":         MkdirAll(filepath.Join(dir, "last", "below")),
	} {
		if err == nil || !strings.Contains(err.Error(), filepath.Join(dir, path)+": ") || strings.Contains(err.Error(), TempPrefix) {
			t.Errorf("%s: the error is %v", path, err)
		}
	}
}

func TestWhatRootMakesBelongsToTheDirectorysOwner(t *testing.T) {
	testutil.NeedRoot(t)
	const uid, gid = 4242, 4343
	top := t.TempDir()
	testutil.OK(t, os.Chown(top, uid, gid))
	var racers sync.WaitGroup
	for range 4 {
		racers.Go(func() {
			if err := MkdirAll(filepath.Join(top, "a", "b")); err != nil {
				t.Error(err)
			}
		})
	}
	racers.Wait()
	testutil.OK(t, writeOne(filepath.Join(top, "a", "b", "file"), nil))
	holds(t, top, map[string]string{"a": ""})
	for _, path := range []string{"a", "a/b", "a/b/file"} {
		if st := stat(t, filepath.Join(top, path)); st.Uid != uid || st.Gid != gid || st.Mode&0o077 != 0 {
			t.Errorf("%s belongs to %d:%d, with mode %o", path, st.Uid, st.Gid, st.Mode)
		}
	}
}
