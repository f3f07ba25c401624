package keystore

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/v2vauth/obud/internal/atomicfile"
)

var errReadOnly = errors.New("the keystore is open read-only")

// writeBatch keeps few files open, and loses little to a full disk.
const writeBatch = 48

// A disk is what the folders of one keystore share.
type disk struct {
	readOnly bool
	keys     atomic.Pointer[keySet]
	usurped  atomic.Pointer[error] // why the directory is no longer this process's to change

	mu      sync.Mutex
	folders map[string]*folder // by path
}

// A folder is a directory of wrapped files, made at the first write.
type folder struct {
	*disk
	path string

	changing sync.Mutex // held for every change to the directory, and guards kept
	// kept has the body of each file that was read or written, for Restore. It is
	// nil in the large folders, whose files the authority can send again.
	kept map[string][]byte
}

const periodsFolder, blacklistFolder, reportsFolder = "periods", "blacklist", "reports"

func (d *disk) folder(path string, keep bool) *folder {
	d.mu.Lock()
	defer d.mu.Unlock()
	f := d.folders[path]
	if f == nil {
		f = &folder{disk: d, path: path}
		if keep {
			f.kept = map[string][]byte{}
		}
		d.folders[path] = f
	}
	return f
}

// known returns the folders that have been used, each before those inside it.
func (d *disk) known() []*folder {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.SortedFunc(maps.Values(d.folders), func(a, b *folder) int { return strings.Compare(a.path, b.path) })
}

func (f *folder) sub(name string) *folder {
	return f.folder(f.file(name), name != periodsFolder && name != blacklistFolder)
}

func (f *folder) file(name string) string { return filepath.Join(f.path, name) }

func (f *folder) damaged(name string, cause error) error {
	return fmt.Errorf("%s: %w: %w", f.file(name), ErrDamaged, cause)
}

// read is load, and keeps the body for Restore.
func (f *folder) read(name string) ([]byte, error) {
	if f.kept == nil || f.readOnly {
		return f.load(name)
	}
	f.changing.Lock()
	defer f.changing.Unlock()
	body, err := f.load(name)
	if err == nil && f.usurped.Load() == nil {
		f.kept[name] = bytes.Clone(body)
	}
	return body, err
}

// load returns a file's body, decrypted.
func (f *folder) load(name string) ([]byte, error) {
	body, _, err := f.loadWithKey(name)
	if errors.Is(err, ErrDamaged) {
		// A conversion overwrites a file that it has replaced, perhaps while it was being read.
		body, _, err = f.loadWithKey(name)
	}
	return body, err
}

// loadWithKey also returns the key that decrypted the file, or nil.
func (f *folder) loadWithKey(name string) ([]byte, *fileKey, error) {
	keys := f.keys.Load()
	if keys.locked != nil && !isKeyFile(name) {
		return nil, nil, keys.locked
	}
	data, err := readLimited(f.file(name))
	if errors.Is(err, syscall.EIO) || errors.Is(err, syscall.EBADMSG) || errors.Is(err, syscall.EUCLEAN) {
		return nil, nil, f.damaged(name, errors.Unwrap(err)) // a worn-out card, or a torn file system
	} else if err != nil {
		return nil, nil, err
	}
	var key *fileKey
	body, err := unwrap(name, data)
	if err == nil && isEncrypted(data) {
		body, key, err = keys.decrypt(name, body)
	}
	switch {
	case errors.Is(err, errOtherKey) && (f.readOnly || keptTwice(name)):
		return nil, nil, fmt.Errorf("%w, and %s is %w", ErrEncrypted, f.file(name), err)
	case errors.Is(err, errOtherKey):
		return nil, nil, f.damaged(name, err) // the enrolment's key works, so this file is a stray
	case err != nil:
		return nil, nil, fmt.Errorf("%s: %w", f.file(name), err)
	}
	return body, key, nil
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

// spare fails if a file must not be replaced or removed: it is in a newer format,
// or its key is not here.
func (f *folder) spare(name string) error {
	if _, err := f.load(name); errors.Is(err, errNewer) || errors.Is(err, ErrEncrypted) {
		return err
	}
	return nil
}

// mayChange says why nothing may be written or removed.
func (d *disk) mayChange() error {
	if d.readOnly {
		return errReadOnly
	}
	if err := d.usurped.Load(); err != nil {
		return *err
	}
	return d.keys.Load().locked
}

// An item is a file before it is wrapped.
type item struct {
	name string
	body []byte
}

func (f *folder) write(name string, body []byte) error { return f.writeAll(item{name, body}) }

func (f *folder) writeAll(items ...item) error {
	f.changing.Lock()
	defer f.changing.Unlock()
	return f.put(items)
}

// put is writeAll for a caller that holds changing.
func (f *folder) put(items []item) error {
	if err := f.mayChange(); err != nil {
		return err
	}
	keys, files := f.keys.Load(), make([]atomicfile.File, len(items))
	for i, it := range items {
		files[i] = keys.wrap(it.name, it.body)
		if len(files[i].Data) > maxFileSize {
			return fmt.Errorf("%s would be larger than the limit of %d bytes", f.file(it.name), maxFileSize)
		}
		if err := f.spare(it.name); err != nil {
			return err
		}
	}
	if err := atomicfile.MkdirAll(f.path); err != nil {
		return err
	}
	for batch := range slices.Chunk(files, writeBatch) {
		if err := atomicfile.WriteAll(f.path, batch); err != nil {
			return err
		}
	}
	if f.kept != nil {
		for _, it := range items {
			f.kept[it.name] = bytes.Clone(it.body)
		}
	}
	return nil
}

func (f *folder) remove(names ...string) error {
	f.changing.Lock()
	defer f.changing.Unlock()
	return f.unlink(names)
}

// unlink is remove for a caller that holds changing.
func (f *folder) unlink(names []string) error {
	for _, name := range names {
		delete(f.kept, name)
	}
	if err := f.mayChange(); err != nil {
		return err
	}
	removed := false
	for _, name := range names {
		if err := os.Remove(f.file(name)); err == nil {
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

// list returns the names in the directory, in no order, and none if it is missing.
func (f *folder) list() ([]string, error) {
	dir, err := os.Open(f.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer dir.Close()
	return dir.Readdirnames(0)
}

// children returns the keystore's own folders inside this one.
func (f *folder) children() (all []*folder, _ error) {
	names, err := f.list()
	inEnrolment := enrolmentFolder.MatchString(filepath.Base(f.path))
	for _, name := range names {
		if enrolmentFolder.MatchString(name) || inEnrolment && slices.Contains([]string{periodsFolder, blacklistFolder, reportsFolder}, name) {
			all = append(all, f.sub(name))
		}
	}
	return all, err
}

// tree returns the folder and all of the keystore's below it.
func (f *folder) tree() ([]*folder, error) {
	all := []*folder{f}
	for i := 0; i < len(all); i++ {
		children, err := all[i].children()
		if err != nil {
			return all, err
		}
		all = append(all, children...)
	}
	return all, nil
}

// numbersIn lists, in order, the files whose names are numbers.
func numbersIn[T ~int64](f *folder) ([]T, error) {
	names, err := f.list()
	var numbers []T
	for _, name := range names {
		if n, ok := number(name); ok {
			numbers = append(numbers, T(n))
		}
	}
	slices.Sort(numbers)
	return numbers, err
}

func number(name string) (int64, bool) {
	n, err := strconv.ParseInt(name, 10, 64)
	return n, err == nil && n >= 0 && numbered(n) == name
}

func numbered[T ~int64](n T) string { return strconv.FormatInt(int64(n), 10) }

func allNumbered[T ~int64](numbers []T) (names []string) {
	for _, n := range numbers {
		names = append(names, numbered(n))
	}
	return names
}

// sweep removes what a crash left half written. What it cannot remove does no harm.
func (f *folder) sweep() {
	tree, _ := f.tree()
	for _, f := range tree {
		names, _ := f.list()
		for _, name := range names {
			if strings.HasPrefix(name, atomicfile.TempPrefix) {
				os.Remove(f.file(name))
			}
		}
	}
}
