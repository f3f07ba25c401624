package keystore

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/internal/atomicfile"
)

// Restore writes back, from memory, the files that have been removed since this
// Store read or wrote them, and the notes that it failed to write. It returns their
// paths. Credentials and the blacklist are not kept in memory, and are left to the
// caller. The error also says if the disk has become full or read-only, or if
// another process has taken the directory. Restore is cheap enough to call often.
func (s *Store) Restore() (restored []string, err error) { return s.restore(false) }

// Scrub is Restore, but reads the files, and so writes back damaged ones too.
func (s *Store) Scrub() (restored []string, err error) { return s.restore(true) }

func (s *Store) restore(read bool) (restored []string, err error) {
	if s.dir.readOnly {
		return nil, errReadOnly
	}
	if err := s.relock(); err != nil || s.dir.keys.Load().locked != nil {
		return nil, explain(err)
	}
	for _, f := range s.dir.known() {
		paths, folderErr := f.restore(read)
		if restored = append(restored, paths...); err == nil {
			err = folderErr
		}
	}
	var disk unix.Statfs_t
	if err == nil && unix.Statfs(s.dir.path, &disk) == nil && disk.Blocks > 0 && disk.Bavail == 0 && (disk.Bfree == 0 || os.Geteuid() != 0) {
		err = fmt.Errorf("%s: %w", s.dir.path, syscall.ENOSPC)
	}
	return restored, explain(err)
}

func (f *folder) restore(read bool) (restored []string, failure error) {
	if f.kept == nil {
		return nil, nil
	}
	f.changing.Lock()
	defer f.changing.Unlock()
	if len(f.kept) == 0 {
		return nil, nil
	}
	present, err := f.list()
	if err != nil {
		return nil, err
	}
	// In this order the key comes before the files that need it.
	for _, name := range slices.SortedFunc(maps.Keys(f.kept), keyFileFirst) {
		var err error
		if !slices.Contains(present, name) {
			err = fs.ErrNotExist
		} else if read {
			_, err = f.load(name)
		}
		if lost(err) {
			if err = f.put([]item{{name, f.kept[name]}}); err != nil {
				return restored, err
			}
			restored = append(restored, f.file(name))
		} else if failure == nil {
			failure = err
		}
	}
	return restored, failure
}

// keep makes Restore write a file that could not be written now.
func (f *folder) keep(name string, body []byte) {
	f.changing.Lock()
	defer f.changing.Unlock()
	f.kept[name] = bytes.Clone(body)
}

// recall returns the body that Restore would write, or nil.
func (f *folder) recall(name string) []byte {
	if f.kept == nil {
		return nil
	}
	f.changing.Lock()
	defer f.changing.Unlock()
	return bytes.Clone(f.kept[name])
}

// takeLock makes the directory and the lock if need be. It returns held if that is
// still the lock. Opening for writing is what shows a read-only file system.
func takeLock(dir *folder, held *os.File) (*os.File, error) {
	open := func() (*os.File, error) {
		return os.OpenFile(dir.file(lockFile), os.O_RDWR|os.O_CREATE|syscall.O_NOFOLLOW, 0o600)
	}
	lock, err := open()
	if errors.Is(err, fs.ErrNotExist) {
		if err = atomicfile.MkdirAll(dir.path); err == nil {
			lock, err = open()
		}
	}
	if err != nil {
		return nil, err
	}
	if held != nil && sameFile(lock, held) {
		return held, lock.Close()
	}
	err = syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		err = ErrLocked
	} else if err == nil {
		err = atomicfile.InheritOwner(lock)
	}
	if err != nil {
		lock.Close()
		return nil, fmt.Errorf("%s: %w", dir.path, err)
	}
	return lock, nil
}

func sameFile(a, b *os.File) bool {
	infoA, errA := a.Stat()
	infoB, errB := b.Stat()
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}

// relock replaces a lock that was removed. Another process could have used the
// directory meanwhile, and what that stored must not be written over.
func (s *Store) relock() error {
	s.locking.Lock()
	defer s.locking.Unlock()
	if s.closed {
		return fs.ErrClosed
	}
	lock, err := takeLock(s.dir, s.lock)
	if lock == s.lock || err != nil && !errors.Is(err, ErrLocked) {
		return err
	}
	if err == nil && s.dir.holdsAnother() {
		lock.Close()
		err = fmt.Errorf("%s was replaced, and now has another enrolment or key than this daemon's; restart obud to use it", s.dir.path)
	}
	if err != nil {
		s.dir.usurped.Store(&err)
		return err
	}
	s.lock.Close()
	s.lock = lock
	s.dir.usurped.Store(nil)
	return nil
}

func (f *folder) holdsAnother() bool {
	f.changing.Lock()
	defer f.changing.Unlock()
	return f.keys.Load().locked == nil && slices.ContainsFunc([]string{keyFileName, unitFile}, func(name string) bool {
		body, err := f.load(name)
		return err == nil && !bytes.Equal(body, f.kept[name]) || errors.Is(err, ErrEncrypted) || errors.Is(err, errNewer)
	})
}

// explain adds the fix to an error from the file system.
func explain(err error) error {
	var fix string
	switch {
	case errors.Is(err, syscall.EROFS):
		fix = "remount it for writing (check it first, if disk errors made it read-only), or set `keystore` to a directory on a writable one; " +
			"under systemd, one outside /var/lib/obud also needs ReadWritePaths"
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		fix = "free some disk space"
	case errors.Is(err, syscall.EIO), errors.Is(err, syscall.EUCLEAN), errors.Is(err, syscall.EBADMSG):
		fix = "the disk or its file system is failing; see the kernel's log, and check or replace it"
	case errors.Is(err, syscall.ENOTDIR), errors.Is(err, fs.ErrExist):
		fix = "set `keystore` to a directory"
	case errors.Is(err, fs.ErrPermission) && os.Geteuid() == 0:
		fix = "even root is refused, so look for an immutable flag (`lsattr`), a security policy or a sandbox"
	case errors.Is(err, fs.ErrPermission):
		fix = "run as its owner, or set `keystore` to a directory that you can write"
	default:
		return err
	}
	return fmt.Errorf("%w; %s", err, fix)
}
