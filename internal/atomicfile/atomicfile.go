// Package atomicfile writes private files so that a crash, a power cut or a full
// disk leaves either the old contents or the new.
package atomicfile

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// TempPrefix starts the name of a file that a crash may have left half written.
const TempPrefix = ".tmp-"

// Create writes a file of mode 0600 durably, and fails with fs.ErrExist rather than
// replace one.
func Create(path string, data []byte) error {
	return write(filepath.Dir(path), []File{{filepath.Base(path), data}}, os.Link)
}

// A File is one of a batch.
type File struct {
	Name string
	Data []byte
}

// WriteAll creates or replaces files of mode 0600 durably, in order. After a
// failure some of the first may have been written.
func WriteAll(dir string, files []File) error { return write(dir, files, os.Rename) }

func write(dir string, files []File, publish func(from, to string) error) error {
	// Writing every file before waiting for any lets them share journal commits.
	temps := make([]*os.File, 0, len(files))
	defer func() {
		for _, f := range temps {
			f.Close()
			os.Remove(f.Name())
		}
	}()
	failed := func(i int, err error) error { return about("write", filepath.Join(dir, files[i].Name), err) }
	for i, file := range files {
		f, err := os.CreateTemp(dir, TempPrefix+"*")
		if err != nil {
			return failed(i, err)
		}
		temps = append(temps, f)
		if _, err := f.Write(file.Data); err != nil {
			return failed(i, err)
		}
		if err := InheritOwner(f); err != nil {
			return failed(i, err)
		}
	}
	for i, f := range temps {
		if err := cmp.Or(f.Sync(), f.Close()); err != nil {
			return failed(i, err)
		}
	}
	for i, f := range temps {
		if err := publish(f.Name(), filepath.Join(dir, files[i].Name)); err != nil {
			return failed(i, err)
		}
	}
	return SyncDir(dir)
}

// about replaces the random temporary path in an error with the final one, so
// that a lasting fault gives the same message each time and is logged once.
func about(op, path string, err error) error {
	return &fs.PathError{Op: op, Path: path, Err: cmp.Or(errors.Unwrap(err), err)}
}

// MkdirAll makes a private directory and any missing parents, durably.
func MkdirAll(path string) error {
	path = filepath.Clean(path)
	if isDir(path) {
		return nil
	}
	parent := filepath.Dir(path)
	if parent != path {
		if err := MkdirAll(parent); err != nil {
			return err
		}
	}
	if err := mkdir(path); err != nil && !isDir(path) {
		return about("mkdir", path, err)
	}
	return SyncDir(parent)
}

func isDir(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

// mkdir sets the owner under a temporary name and then renames, so that a crash
// cannot leave a directory of root's that the daemon cannot use.
func mkdir(path string) error {
	owner := heir(filepath.Dir(path))
	if owner == nil {
		return os.Mkdir(path, 0o700)
	}
	temp, err := os.MkdirTemp(filepath.Dir(path), TempPrefix+"*")
	if err != nil {
		return err
	}
	defer os.Remove(temp)
	if err := os.Lchown(temp, int(owner.Uid), int(owner.Gid)); err != nil {
		return err
	}
	return os.Rename(temp, path)
}

// SyncDir makes the creations and removals in a directory durable.
func SyncDir(dir string) error {
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}

// InheritOwner gives a file that root made to the owner of its directory, so
// that a command run with sudo does not lock a daemon out of its own state.
func InheritOwner(f *os.File) error {
	if owner := heir(filepath.Dir(f.Name())); owner != nil {
		return f.Chown(int(owner.Uid), int(owner.Gid))
	}
	return nil
}

// heir returns a directory's owner if this process is root and the owner is not.
func heir(dir string) *syscall.Stat_t {
	var st syscall.Stat_t
	if os.Geteuid() != 0 || syscall.Stat(dir, &st) != nil || st.Uid == 0 {
		return nil
	}
	return &st
}
