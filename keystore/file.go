package keystore

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/crypto/blake2b"

	"github.com/v2vauth/obud/internal/atomicfile"
)

// ErrDamaged is wrapped, with the file's path, when a file fails its checks.
var ErrDamaged = errors.New("the file is damaged")

var (
	errReadOnly = errors.New("the keystore is open read-only")
	errNewer    = errors.New("upgrade obud")
)

// Every version of the format is magic, version, body, checksum, within the same
// size, so that a newer file is never taken for a damaged one.
const (
	magic         = "OBUD"
	formatVersion = 1
	checksumSize  = 16
	maxFileSize   = 4 << 20
)

// checksum covers the name too, so that a file copied over another is noticed.
func checksum(name string, contents []byte) []byte {
	sum := blake2b.Sum256(slices.Concat([]byte(name), []byte{0}, contents))
	return sum[:checksumSize]
}

func wrap(name string, body []byte) atomicfile.File {
	contents := slices.Concat([]byte(magic), []byte{formatVersion}, body)
	return atomicfile.File{Name: name, Data: append(contents, checksum(name, contents)...)}
}

func unwrap(name string, data []byte) ([]byte, error) {
	end := len(data) - checksumSize
	if end <= len(magic) || !bytes.HasPrefix(data, []byte(magic)) || !bytes.Equal(data[end:], checksum(name, data[:end])) {
		return nil, ErrDamaged
	}
	if v := data[len(magic)]; v != formatVersion {
		return nil, fmt.Errorf("its format is version %d and this obud reads version %d; %w", v, formatVersion, errNewer)
	}
	return data[len(magic)+1 : end], nil
}

// A folder is a directory of wrapped files, made at the first write.
type folder struct {
	path     string
	readOnly bool
}

func (f folder) sub(name string) folder { return folder{filepath.Join(f.path, name), f.readOnly} }

func (f folder) damaged(name string, cause error) error {
	return fmt.Errorf("%s: %w: %w", filepath.Join(f.path, name), ErrDamaged, cause)
}

func (f folder) read(name string) ([]byte, error) {
	path := filepath.Join(f.path, name)
	data, err := readLimited(path)
	if errors.Is(err, syscall.EIO) || errors.Is(err, syscall.EBADMSG) || errors.Is(err, syscall.EUCLEAN) {
		return nil, f.damaged(name, errors.Unwrap(err)) // a worn-out card, or a torn file system
	} else if err != nil {
		return nil, err
	}
	body, err := unwrap(name, data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return body, nil
}

func readLimited(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, maxFileSize+1))
}

// lost reports whether a read's error means that the file is missing or damaged.
func lost(err error) bool { return errors.Is(err, fs.ErrNotExist) || errors.Is(err, ErrDamaged) }

// spareNewer fails if the file is in a newer format, which must not be replaced or removed.
func (f folder) spareNewer(name string) error {
	if _, err := f.read(name); errors.Is(err, errNewer) {
		return err
	}
	return nil
}

func (f folder) write(name string, body []byte) error { return f.writeAll(wrap(name, body)) }

func (f folder) writeAll(files ...atomicfile.File) error {
	if f.readOnly {
		return errReadOnly
	}
	for _, file := range files {
		if len(file.Data) > maxFileSize {
			return fmt.Errorf("%s would be larger than the limit of %d bytes", filepath.Join(f.path, file.Name), maxFileSize)
		}
		if err := f.spareNewer(file.Name); err != nil {
			return err
		}
	}
	if err := atomicfile.MkdirAll(f.path); err != nil {
		return err
	}
	// In small batches, to keep few files open and to lose little to a full disk.
	for batch := range slices.Chunk(files, 48) {
		if err := atomicfile.WriteAll(f.path, batch); err != nil {
			return err
		}
	}
	return nil
}

func (f folder) remove(names ...string) error {
	if f.readOnly {
		return errReadOnly
	}
	removed := false
	for _, name := range names {
		if err := os.Remove(filepath.Join(f.path, name)); err == nil {
			removed = true
		} else if !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if !removed {
		return nil
	}
	return atomicfile.SyncDir(f.path)
}

// numbersIn lists, in order, the files whose names are numbers.
func numbersIn[T ~int64](f folder) ([]T, error) {
	entries, err := os.ReadDir(f.path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var numbers []T
	for _, e := range entries {
		if n, err := strconv.ParseInt(e.Name(), 10, 64); err == nil && n >= 0 && numbered(n) == e.Name() {
			numbers = append(numbers, T(n))
		}
	}
	slices.Sort(numbers)
	return numbers, nil
}

func numbered[T ~int64](n T) string { return strconv.FormatInt(int64(n), 10) }

func allNumbered[T ~int64](numbers []T) (names []string) {
	for _, n := range numbers {
		names = append(names, numbered(n))
	}
	return names
}

// sweep removes what a crash left half written. What it cannot remove does no harm.
func (f folder) sweep() {
	entries, _ := os.ReadDir(f.path)
	for _, e := range entries {
		switch {
		case strings.HasPrefix(e.Name(), atomicfile.TempPrefix):
			os.Remove(filepath.Join(f.path, e.Name()))
		case e.IsDir() && (enrolmentFolder.MatchString(e.Name()) || enrolmentFolder.MatchString(filepath.Base(f.path))):
			f.sub(e.Name()).sweep()
		}
	}
}
