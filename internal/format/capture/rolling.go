package capture

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// rolling keeps the newest records in two pcap files, path and path.1, each of
// at most half of a limit, and each ending in a whole record.
type rolling struct {
	path string
	half int64
	file *os.File // nil if the next write must start one
	size int64
}

// CheckPath says why Record could not use path, or returns nil. Record replaces
// only what looks like its own work.
func CheckPath(path string) error {
	if err := unix.Access(filepath.Dir(path), unix.W_OK|unix.X_OK); err != nil {
		return fmt.Errorf("cannot write a capture in %s: %w; create the directory, or choose one that obud may write to", filepath.Dir(path), err)
	}
	return errors.Join(replaceable(path), replaceable(path+".1"))
}

func replaceable(path string) error {
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if info.Mode().IsRegular() {
		f, err := os.Open(path)
		if err != nil {
			return err
		}
		defer f.Close()
		// A power cut can leave a header short, or zeros in its place.
		start, err := io.ReadAll(io.LimitReader(f, fileHeaderLen))
		if err != nil || bytes.HasPrefix(appendFileHeader(nil), start) || bytes.Equal(start, make([]byte, fileHeaderLen)) {
			return err
		}
	}
	return fmt.Errorf("%s exists and is not a capture that obud wrote; move it, or choose another name", path)
}

// roll starts a new file, and keeps the last one if it has any record.
func (r *rolling) roll() error {
	if err := CheckPath(r.path); err != nil {
		return err
	}
	if info, err := os.Lstat(r.path); err == nil && info.Size() > fileHeaderLen {
		if err := os.Rename(r.path, r.path+".1"); err != nil {
			return err
		}
	}
	file, err := os.OpenFile(r.path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return err
	}
	r.file, r.size = file, 0
	return nil
}

// write adds records, and returns those that it could not.
func (r *rolling) write(records []byte) ([]byte, error) {
	if r.file != nil && r.unlinked() {
		_ = r.close() // someone removed it to make room, which closing gives back
	}
	for {
		if r.file == nil {
			if err := r.roll(); err != nil {
				return records, err
			}
		}
		if r.size == 0 {
			if err := r.append(appendFileHeader(nil)); err != nil {
				return records, err
			}
		}
		n := 0
		for n < len(records) && r.size+int64(n+recordLen(records[n:])) <= r.half {
			n += recordLen(records[n:])
		}
		if err := r.append(records[:n]); err != nil {
			return records, err
		}
		records = records[n:]
		if len(records) == 0 {
			return nil, nil
		}
		if err := r.close(); err != nil {
			return records, err
		}
	}
}

func (r *rolling) unlinked() bool {
	var stat unix.Stat_t
	return unix.Fstat(int(r.file.Fd()), &stat) == nil && stat.Nlink == 0
}

// append writes all of b or none of it.
func (r *rolling) append(b []byte) error {
	if _, err := r.file.WriteAt(b, r.size); err != nil {
		if r.file.Truncate(r.size) != nil {
			_ = r.close() // leave the torn record at the end, where readers expect one
		}
		return err
	}
	r.size += int64(len(b))
	return nil
}

func (r *rolling) close() error {
	if r.file == nil {
		return nil
	}
	file := r.file
	r.file = nil
	return file.Close()
}
