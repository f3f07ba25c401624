package api

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

// Listen makes the Unix socket, open to this user and to a group, which is this
// process's own if none is named. It replaces only a socket that nobody serves.
func Listen(path, group string) (net.Listener, error) {
	gid := -1
	if group != "" {
		g, err := user.LookupGroup(group)
		if err != nil {
			return nil, fmt.Errorf("socket_group: %w; create the group, or name another", err)
		}
		if gid, err = strconv.Atoi(g.Gid); err != nil {
			return nil, err
		}
	}
	if err := clearStale(path); err != nil {
		return nil, err
	}
	var l net.Listener
	err := os.MkdirAll(filepath.Dir(path), 0o755)
	if err == nil {
		// The mode of an unbound socket carries over to its file, so that no other
		// user can connect before the Chmod below.
		config := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) error {
			return c.Control(func(fd uintptr) { _ = unix.Fchmod(int(fd), 0o600) })
		}}
		l, err = config.Listen(context.Background(), "unix", path)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot make the socket: %w; set `socket` to a path that you can write", err)
	}
	if err := errors.Join(os.Chown(path, -1, gid), os.Chmod(path, 0o660)); err != nil {
		l.Close()
		return nil, fmt.Errorf("cannot give the socket to its group: %w; the daemon's user must be a member", err)
	}
	return l, nil
}

func clearStale(path string) error {
	info, err := os.Lstat(path)
	if err != nil {
		return nil // listening will say what is wrong, if anything
	}
	if info.Mode().Type() != fs.ModeSocket {
		return fmt.Errorf("%s exists and is not a socket; move it, or set `socket` to another path", path)
	}
	conn, err := net.Dial("unix", path)
	if errors.Is(err, syscall.ECONNREFUSED) {
		return os.Remove(path)
	}
	if err == nil {
		conn.Close()
	}
	return fmt.Errorf("%s is in use; stop the daemon that has it, or set `socket` to another path", path)
}

type peerKey struct{}

func withPeer(ctx context.Context, conn net.Conn) context.Context {
	if quiet, ok := conn.(quietConn); ok {
		conn = quiet.UnixConn
	}
	return context.WithValue(ctx, peerKey{}, conn)
}

// peerOf returns the process at the other end of a request, or nil.
func peerOf(ctx context.Context) (peer *unix.Ucred) {
	conn, ok := ctx.Value(peerKey{}).(*net.UnixConn)
	if !ok {
		return nil
	}
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			if cred, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
				peer = cred
			}
		})
	}
	return peer
}

func peerName(ctx context.Context) string {
	// The id is zero for a process in another container.
	if peer := peerOf(ctx); peer != nil && peer.Pid != 0 {
		return fmt.Sprint("process ", peer.Pid)
	}
	return "an unknown process"
}
