// Command relay is the floor that scripts/load holds the daemon to. It has the
// daemon's sockets and serves its client, but only copies: each datagram to one
// listener, and each request to the radio.
//
//	relay SOCKET RADIO PEER
package main

import (
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/netip"
	"os"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The client gets as many bytes as from the daemon.
const (
	payloadSize = 200
	eventHead   = `{"type":"message","time":"2030-01-01T00:00:00.1Z","id":"0000000000000000","psid":32,"payload":"`
	eventTail   = `","verified":true}` + "\n"
	sent        = `{"id":"0000000000000000","time":"2030-01-01T00:00:00.1Z","period":6311520,"frame_bytes":551}` + "\n"
)

func main() {
	if len(os.Args) != 4 {
		log.Fatal("usage: relay SOCKET RADIO PEER")
	}
	log.Fatal(run(os.Args[1], address(os.Args[2]), address(os.Args[3])))
}

func address(s string) *unix.SockaddrInet4 {
	a := netip.MustParseAddrPort(s)
	return &unix.SockaddrInet4{Addr: a.Addr().As4(), Port: int(a.Port())}
}

func run(socket string, own, peer *unix.SockaddrInet4) error {
	radio, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	if err != nil {
		return err
	}
	if err := errors.Join(unix.SetsockoptInt(radio, unix.SOL_SOCKET, unix.SO_RCVBUF, 6<<20), unix.Bind(radio, own)); err != nil {
		return err
	}
	l, err := net.Listen("unix", socket)
	if err != nil {
		return err
	}
	return http.Serve(l, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/v1/listen":
			log.Fatal(copyToListener(w, radio))
		case "/v1/send":
			body := make([]byte, r.ContentLength)
			_, err := io.ReadFull(r.Body, body)
			if err := errors.Join(err, unix.Sendto(radio, body, 0, new(*peer))); err != nil {
				log.Fatal(err)
			}
			w.Header().Set("Content-Type", "application/json")
			fmt.Fprint(w, sent)
		default:
			fmt.Fprint(w, "{}")
		}
	}))
}

// copyToListener passes on the start of each datagram, with one blocking read and
// one write. Neither goes through Go's poller or scheduler, and it leaves the
// scheduler no other thread to wake. So from here on the relay answers no request.
func copyToListener(w http.ResponseWriter, radio int) error {
	runtime.GOMAXPROCS(1)
	control := http.NewResponseController(w)
	if err := control.Flush(); err != nil {
		return err
	}
	conn, _, err := control.Hijack()
	if err != nil {
		return err
	}
	file, err := conn.(*net.UnixConn).File()
	if err != nil {
		return err
	}
	defer file.Close()
	conn.Close()
	listener := file.Fd()
	if err := unix.SetNonblock(int(listener), false); err != nil {
		return err
	}

	text := base64.StdEncoding.EncodedLen(payloadSize)
	chunk := fmt.Appendf(nil, "%06x\r\n%s%*s%s\r\n", len(eventHead)+text+len(eventTail), eventHead, text, "", eventTail)
	payload := chunk[len("000000\r\n"+eventHead):]
	for datagram := make([]byte, 2305); ; {
		if err := transfer(unix.SYS_READ, uintptr(radio), datagram); err != nil {
			return err
		}
		base64.StdEncoding.Encode(payload, datagram[:payloadSize])
		if err := transfer(unix.SYS_WRITE, listener, chunk); err != nil {
			return err
		}
	}
}

func transfer(call, fd uintptr, b []byte) error {
	for {
		switch _, _, errno := unix.RawSyscall(call, fd, uintptr(unsafe.Pointer(&b[0])), uintptr(len(b))); errno {
		case 0:
			return nil
		case unix.EINTR:
		default:
			return errno
		}
	}
}
