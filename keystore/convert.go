package keystore

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/v2vauth/obud/internal/atomicfile"
)

// Convert rewrites every file as the Sealers given to Unlock ask: encrypted under
// a new key, or not at all. The keystore may be in use meanwhile. If Convert is cut
// off at any point, the same Sealers still unlock the keystore, and Convert carries
// on. progress, which may be nil, counts files.
func (s *Store) Convert(ctx context.Context, progress func(done, total int)) error {
	s.keying.Lock()
	defer s.keying.Unlock()
	if err := s.startConversion(ctx); err != nil {
		return err
	}
	keys := *s.dir.keys.Load()
	if !keys.stored.Converting {
		return nil
	}
	if err := s.convertFiles(ctx, keys.write, progress); err != nil {
		return explain(err)
	}
	keys.stored = keyFile{Keys: keys.stored.Keys[len(keys.stored.Keys)-1:]}
	if keys.write == nil {
		keys.stored = keyFile{}
	}
	return s.useKeys(&keys)
}

// readyForSecrets makes sure that what is written next is encrypted, if that was asked for.
func (s *Store) readyForSecrets() error {
	if keys := s.dir.keys.Load(); keys.done || keys.write != nil {
		return nil
	}
	return s.Convert(context.Background(), nil)
}

// startConversion stores the new key, if there is to be one, before any file needs it.
func (s *Store) startConversion(ctx context.Context) error {
	keys := *s.dir.keys.Load()
	if err := s.dir.mayChange(); err != nil || keys.done {
		return err
	}
	keys.write, keys.done, keys.stored.Converting = nil, true, true
	if sealer := s.sealers.Current; sealer != nil {
		var secret Key
		rand.Read(secret[:])
		sealed, err := sealer.Seal(ctx, secret)
		if err != nil {
			return fmt.Errorf("cannot encrypt the keystore: %w", err)
		}
		key := sealedKey{newFileKey(secret).id, sealer.Kind(), sealed}
		if keys.write, _, err = (Sealers{Current: sealer}).unseal(ctx, key); err != nil {
			return fmt.Errorf("cannot encrypt the keystore, since the key must be the same each time, and on a second try %w", err)
		}
		keys.all, keys.stored.Keys = append(slices.Clip(keys.all), keys.write), append(slices.Clip(keys.stored.Keys), key)
	}
	return s.useKeys(&keys)
}

// useKeys stores a key file, or removes an empty one, and then applies it.
func (s *Store) useKeys(keys *keySet) error {
	body, err := json.Marshal(keys.stored)
	if err == nil && len(keys.stored.Keys) > 0 {
		err = s.dir.replace(twice(keyFileName, body))
	} else if err == nil {
		err = s.dir.shred(bothCopies(keyFileName)...)
	}
	if err != nil {
		return explain(err)
	}
	s.dir.keys.Store(keys)
	for _, f := range s.dir.known() {
		f.changing.Lock()
		f.changing.Unlock() //nolint:staticcheck // this waits for writes that began under the old keys
	}
	return nil
}

func (s *Store) convertFiles(ctx context.Context, to *fileKey, progress func(done, total int)) error {
	type batch struct {
		dir   *folder
		names []string
	}
	tree, err := s.dir.tree()
	if err != nil {
		return err
	}
	// The enrolment is the first to be encrypted and the last to be decrypted, so a
	// build without encryption refuses the keystore for as long as any file is.
	if to == nil {
		slices.Reverse(tree)
	}
	var batches []batch
	var done, total int
	for _, f := range tree {
		names, err := f.list()
		if err != nil {
			return err
		}
		names = slices.DeleteFunc(names, func(name string) bool { return !isConvertible(name) })
		slices.Sort(names)
		if to != nil {
			slices.Reverse(names)
		}
		for names := range slices.Chunk(names, writeBatch) {
			batches, total = append(batches, batch{f, names}), total+len(names)
		}
	}
	for _, b := range batches {
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err := b.dir.convert(b.names, to); err != nil {
			return err
		}
		done += len(b.names)
		if progress != nil {
			progress(done, total)
		}
	}
	return nil
}

// isConvertible leaves out the key file, and whatever the operator has put there.
func isConvertible(name string) bool {
	_, isNumber := number(name)
	return isNumber || strings.HasSuffix(name, noteSuffix) || keptTwice(name) && !isKeyFile(name)
}

func (f *folder) convert(names []string, to *fileKey) error {
	f.changing.Lock()
	defer f.changing.Unlock()
	var items []item
	var damaged []string
	for _, name := range names {
		switch body, key, err := f.loadWithKey(name); {
		case err == nil && key != to:
			items = append(items, item{name, body})
		case err == nil, errors.Is(err, fs.ErrNotExist):
		case !errors.Is(err, ErrDamaged), errors.Is(err, syscall.EIO): // which may pass
			return err
		case to != nil:
			damaged = append(damaged, name) // obud cannot use it, but most of its secret is still there
		}
	}
	return f.overwritingOld(names, func() error {
		if len(items) > 0 {
			if err := f.put(items); err != nil {
				return err
			}
		}
		for _, name := range damaged {
			if err := os.Remove(f.file(name)); err != nil { // not unlink: Restore may have its body
				return err
			}
		}
		return atomicfile.SyncDir(f.path)
	})
}

// replace is writeAll, and overwrites what the files held before.
func (f *folder) replace(items []item) error {
	f.changing.Lock()
	defer f.changing.Unlock()
	var names []string
	for _, it := range items {
		names = append(names, it.name)
	}
	return f.overwritingOld(names, func() error { return f.put(items) })
}

// shred is remove, and overwrites what the files held.
func (f *folder) shred(names ...string) error {
	f.changing.Lock()
	defer f.changing.Unlock()
	return f.overwritingOld(names, func() error { return f.unlink(names) })
}

// overwritingOld runs a durable change, and then writes zeros over each file that
// it left with no name. On a file system that writes in place, an image of the
// card then lacks the old bytes. Elsewhere it does nothing, so it cannot fail.
func (f *folder) overwritingOld(names []string, change func() error) error {
	var old []*os.File
	for _, name := range names {
		if file, err := os.OpenFile(f.file(name), os.O_WRONLY|syscall.O_NOFOLLOW|syscall.O_NONBLOCK, 0); err == nil {
			defer file.Close()
			old = append(old, file)
		}
	}
	if err := change(); err != nil {
		return err
	}
	for _, file := range old {
		if info, err := file.Stat(); err == nil && info.Sys().(*syscall.Stat_t).Nlink == 0 {
			_, _ = file.Write(make([]byte, min(info.Size(), maxFileSize)))
		}
	}
	for _, file := range old {
		_ = file.Sync()
	}
	return nil
}

// Unencrypted lists the files anywhere in the directory that obud wrote without
// encryption, copies under other names included.
func (s *Store) Unencrypted() (paths []string, _ error) {
	dir := os.DirFS(s.dir.path)
	err := fs.WalkDir(dir, ".", func(path string, entry fs.DirEntry, err error) error {
		if path == "lost+found" {
			return fs.SkipDir
		}
		var file fs.File
		if err == nil && entry.Type().IsRegular() && !isKeyFile(entry.Name()) {
			file, err = dir.Open(path)
		}
		if file != nil {
			defer file.Close()
			head := make([]byte, len(magic)+1)
			if _, err := io.ReadFull(file, head); err == nil && string(head[:len(magic)]) == magic && !isEncrypted(head) {
				paths = append(paths, s.dir.file(path))
			}
		}
		if errors.Is(err, fs.ErrNotExist) { // the daemon has just erased it
			return nil
		}
		return err
	})
	return paths, err
}

// SetAside moves every file into a new directory inside the keystore, and returns
// its path. The keystore is then empty, and moving the files back undoes that. It
// needs no key. Only Close may follow.
func (s *Store) SetAside() (string, error) {
	if s.dir.readOnly {
		return "", errReadOnly
	}
	names, err := s.dir.list()
	if err != nil {
		return "", err
	}
	// One that was cut off has its directory still under this name, and is carried on.
	unfinished := s.dir.file("set-aside")
	if err := atomicfile.MkdirAll(unfinished); err != nil {
		return "", explain(err)
	}
	for _, name := range names {
		if isConvertible(name) || isKeyFile(name) || enrolmentFolder.MatchString(name) {
			if err := os.Rename(s.dir.file(name), unfinished+"/"+name); err != nil {
				return "", explain(err)
			}
		}
	}
	aside := unfinished + time.Now().UTC().Format("-20060102-150405.000")
	return aside, errors.Join(atomicfile.SyncDir(unfinished), os.Rename(unfinished, aside), atomicfile.SyncDir(s.dir.path))
}
