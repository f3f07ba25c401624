package sock

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/radio"
)

// PacketConfig describes a packet socket.
type PacketConfig struct {
	Interface string
	Protocol  uint16            // an EtherType, or unix.ETH_P_ALL
	Filter    []bpf.Instruction // optional; sees each frame from its link header on
	Log       hclog.Logger      // optional

	// Setup, if not nil, checks or configures the interface before the socket is
	// bound to it. It is called whenever Watch would call attach.
	Setup func(Link) error

	// Bound, if not nil, is called after each binding, possibly before OpenPacket
	// returns. It must not block. Write works once Status says Up.
	Bound func(Link)
}

// A Packet is a raw AF_PACKET socket that stays bound to whichever interface has
// a given name. It never receives the outgoing copy of a frame. It is safe for
// concurrent use, except that only one goroutine may be in Read.
type Packet struct {
	*Watcher
	config   PacketConfig
	file     *os.File
	raw      syscall.RawConn
	reader   *reader
	warnings []string
	overruns atomic.Uint64
	closed   atomic.Bool
}

// CanOpenPacket says why this process may not use packet sockets, or returns nil.
func CanOpenPacket() error {
	fd, err := packetSocket()
	if err != nil {
		return err
	}
	return unix.Close(fd)
}

// Check says what would keep a radio from using an interface now. fits judges
// whether it is of the right kind.
func Check(name string, fits func(Link) error) error {
	link, err := Lookup(name)
	if err == nil {
		err = errors.Join(fits(link), link.Unusable())
	}
	return errors.Join(err, CanOpenPacket())
}

// packetSocket opens a socket that hears nothing until it is bound.
func packetSocket() (int, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if errors.Is(err, os.ErrPermission) {
		return 0, fmt.Errorf("this radio needs CAP_NET_RAW (%w); run obud as root or from its systemd unit, or use the udp radio", err)
	} else if err != nil {
		return 0, fmt.Errorf("cannot open a packet socket: %w", err)
	}
	return fd, nil
}

// OpenPacket opens the socket. An interface that is missing or down, or that
// Setup refuses, is no error: it shows in Status until that changes.
func OpenPacket(config PacketConfig) (*Packet, error) {
	fd, err := packetSocket()
	if err != nil {
		return nil, err
	}
	p := &Packet{config: config, warnings: growBuffer(fd), file: os.NewFile(uintptr(fd), config.Interface)}
	if err = setFilter(fd, config.Filter); err == nil {
		p.raw, err = p.file.SyscallConn()
	}
	if err == nil {
		p.reader = newReader(p.raw)
		p.Watcher, err = Watch(config.Interface, config.Log, p.attach)
	}
	if err != nil {
		p.file.Close()
		return nil, err
	}
	return p, nil
}

// setFilter drops outgoing copies, and leaves other frames to filter. The socket
// option that does the same is newer than the kernels of many units.
func setFilter(fd int, filter []bpf.Instruction) error {
	if len(filter) == 0 {
		filter = []bpf.Instruction{bpf.RetConstant{Val: 1 << 16}}
	}
	program, err := bpf.Assemble(append([]bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtType},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.PACKET_OUTGOING, SkipFalse: 1},
		bpf.RetConstant{Val: 0},
	}, filter...))
	if err != nil {
		return err
	}
	code := make([]unix.SockFilter, len(program))
	for i, in := range program {
		code[i] = unix.SockFilter{Code: in.Op, Jt: in.Jt, Jf: in.Jf, K: in.K}
	}
	return os.NewSyscallError("setsockopt SO_ATTACH_FILTER",
		unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(code)), Filter: &code[0]}))
}

func (p *Packet) attach(link Link) error {
	if p.config.Setup != nil {
		if err := p.config.Setup(link); err != nil {
			return err
		}
	}
	protocol := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, p.config.Protocol))
	err := control(p.raw, func(fd int) error {
		if err := unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: protocol, Ifindex: link.Index}); err != nil {
			return err
		}
		// Reading the pending ENETDOWN clears it; it would fail the next write.
		_, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_ERROR)
		return err
	})
	if err != nil {
		return fmt.Errorf("cannot bind to interface %s: %w", link.Name, err)
	}
	if p.config.Bound != nil {
		p.config.Bound(link)
	}
	return nil
}

// Read waits for a frame, and cuts it if buf is too short. It does not allocate,
// and its only error is net.ErrClosed.
func (p *Packet) Read(buf []byte) (int, error) {
	for {
		n, err := p.reader.read(buf)
		switch {
		case err == nil:
			return n, nil
		case p.closed.Load():
			return 0, net.ErrClosed
		case errors.Is(err, unix.ENETDOWN):
			// The kernel says this once each time the link goes down, however briefly.
			p.Reattach()
		default:
			time.Sleep(errorPause)
		}
	}
}

// Write sends the parts as one frame, link header included, without waiting.
func (p *Packet) Write(parts ...[]byte) error {
	if err := p.Down(); err != nil {
		return err
	}
	err := control(p.raw, func(fd int) error {
		_, err := unix.Writev(fd, parts)
		return err
	})
	if errors.Is(err, unix.ENETDOWN) {
		p.Reattach()
	}
	return sendError(err, p.config.Interface)
}

// Status fills in Up, Problem, Warnings and Overruns.
func (p *Packet) Status() radio.Status {
	// The kernel resets its count at each reading. It has none once we are closed.
	_ = control(p.raw, func(fd int) error {
		stats, err := unix.GetsockoptTpacketStats(fd, unix.SOL_PACKET, unix.PACKET_STATISTICS)
		if err == nil {
			p.overruns.Add(uint64(stats.Drops))
		}
		return err
	})
	s := radio.Status{Up: true, Warnings: slices.Clone(p.warnings), Overruns: p.overruns.Load()}
	p.Describe(&s)
	return s
}

// Close wakes Read at once. It may be called again.
func (p *Packet) Close() error {
	if p.closed.Swap(true) {
		return nil
	}
	p.Watcher.Close()
	return p.file.Close()
}
