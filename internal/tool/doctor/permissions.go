package doctor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// roomNeeded is the free space that the rest of the window of credentials will take.
// Their size depends on the fleet, so before enrolment it is that of the defaults.
func (e *exam) roomNeeded() uint64 {
	const defaultWindow, block, otherFiles = 16 << 20, 4 << 10, 4 << 20
	if e.unit == nil {
		return defaultWindow + otherFiles
	}
	periods, _ := e.unit.Periods() // the credentials check reports any fault
	if len(periods) == 0 {
		return defaultWindow + otherFiles
	}
	credential, err := e.unit.Credential(periods[len(periods)-1])
	if err != nil {
		return defaultWindow + otherFiles
	}
	encoded, _ := credential.MarshalBinary()
	lacking := int(e.window()/e.unit.Identity.Params().Period) - len(periods)
	return uint64(max(lacking, 0)*(len(encoded)/block+1)*block + otherFiles)
}

func (e *exam) permissions(context.Context) {
	e.keystoreFiles()
	e.keystoreLasts()
	e.socket()
}

func (e *exam) keystoreFiles() {
	dir, err := filepath.EvalSymlinks(e.cfg.Keystore)
	if errors.Is(err, fs.ErrNotExist) {
		if err := canCreate(e.cfg.Keystore); err != nil {
			e.say(Failed, "cannot make the keystore: %v; run as the daemon's user, or set `keystore` to a directory that it can write", err)
		} else {
			e.say(OK, "the keystore %s can be made", e.cfg.Keystore)
		}
		return
	}
	var files survey
	if err == nil {
		files, err = surveyOf(dir)
	}
	if err != nil {
		e.say(Failed, "%v; run `sudo obud doctor`, and check that `keystore` names a directory", err)
		return
	}

	owner := userName(files.owner)
	if len(files.open) > 0 {
		e.say(Failed, "other users have access to %s; run `chmod -R go= %s`", some(files.open), quote(dir))
	}
	if len(files.foreign) > 0 {
		e.say(Failed, "the keystore is %s's, and %s is not; run `chown -R %s: %s`", owner, some(files.foreign), owner, quote(dir))
	}
	if len(files.closed) > 0 {
		e.say(Failed, "%s cannot use %s; run `chmod -R u+rwX %s`", owner, some(files.closed), quote(dir))
	}
	if len(files.open)+len(files.foreign)+len(files.closed) == 0 {
		e.say(OK, "the keystore %s is private to %s", dir, owner)
	}

	var disk unix.Statfs_t
	if unix.Statfs(dir, &disk) != nil {
		return
	}
	if free := disk.Bavail * uint64(disk.Bsize); disk.Flags&unix.ST_RDONLY != 0 {
		e.say(Failed, "%s is on a read-only file system; set `keystore` to a directory on a writable one", dir)
	} else if needed := e.roomNeeded(); free < needed {
		e.say(Warning, "the keystore's disk has %d kB free; make room for %d MB", free>>10, needed>>20+1)
	}
}

// A survey lists a keystore's paths by what is wrong with them.
type survey struct {
	owner   uint32 // of the directory
	open    []string
	foreign []string
	closed  []string // to their owner
}

func surveyOf(dir string) (s survey, _ error) {
	err := filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		var info fs.FileInfo
		if err == nil {
			info, err = entry.Info()
		}
		switch {
		case errors.Is(err, fs.ErrNotExist): // the daemon has just erased it
			return nil
		case err != nil:
			return err
		case path == dir && !info.IsDir():
			return fmt.Errorf("%s is not a directory", dir)
		case info.IsDir() && entry.Name() == "lost+found":
			return fs.SkipDir
		case !info.IsDir() && !info.Mode().IsRegular():
			return nil
		}
		uid, needed := info.Sys().(*syscall.Stat_t).Uid, fs.FileMode(0o600)
		if info.IsDir() {
			needed = 0o700
		}
		if path == dir {
			s.owner = uid
		}
		if info.Mode()&0o077 != 0 {
			s.open = append(s.open, path)
		}
		if uid != s.owner {
			s.foreign = append(s.foreign, path)
		}
		if info.Mode()&needed != needed {
			s.closed = append(s.closed, path)
		}
		return nil
	})
	return s, err
}

func (e *exam) socket() {
	path := e.cfg.Socket
	if group := e.cfg.SocketGroup; group != "" {
		if _, err := user.LookupGroup(group); err != nil {
			e.say(Failed, "socket_group: %v; create the group, or name another", err)
		}
	}
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		if err := canCreate(path); err != nil {
			e.say(Warning, "this user cannot make the socket: %v; start the daemon with systemd, or set `socket` to another path", err)
		}
	case err != nil:
		e.say(Failed, "%v; run `sudo obud doctor`, and check the path in `socket`", err)
	case info.Mode().Type() != fs.ModeSocket:
		e.say(Failed, "%s is not a socket; move it, or set `socket` to another path", path)
	case info.Mode()&0o002 != 0:
		e.say(Failed, "every user can send through %s; run `chmod 660 %s`", path, quote(path))
	default:
		e.say(OK, "the socket %s is for the group %s", path, groupName(info.Sys().(*syscall.Stat_t).Gid))
	}
}

// canCreate looks at the nearest directory above path that exists.
func canCreate(path string) error {
	for {
		parent := filepath.Dir(path)
		err := unix.Access(parent, unix.W_OK|unix.X_OK)
		if err == nil {
			return nil
		}
		if !errors.Is(err, fs.ErrNotExist) || parent == path {
			return fmt.Errorf("%s: %w", parent, err)
		}
		path = parent
	}
}

func some(paths []string) string {
	if len(paths) == 1 {
		return paths[0]
	}
	return fmt.Sprintf("%s (with %d more)", paths[0], len(paths)-1)
}

// quote makes a path safe to paste into a shell.
func quote(path string) string { return "'" + strings.ReplaceAll(path, "'", `'\''`) + "'" }

func userName(uid uint32) string {
	id := strconv.FormatUint(uint64(uid), 10)
	if u, err := user.LookupId(id); err == nil {
		return u.Username
	}
	return id
}

func groupName(gid uint32) string {
	id := strconv.FormatUint(uint64(gid), 10)
	if g, err := user.LookupGroupId(id); err == nil {
		return g.Name
	}
	return id
}
