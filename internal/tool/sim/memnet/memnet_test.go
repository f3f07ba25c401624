package memnet

import (
	"net"
	"testing"

	"golang.org/x/net/nettest"
)

func TestConnBehavesLikeASocket(t *testing.T) {
	nettest.TestConn(t, func() (a, b net.Conn, stop func(), err error) {
		l := Listen()
		accepted := make(chan net.Conn)
		go func() {
			c, _ := l.Accept()
			accepted <- c
		}()
		a, err = l.Dial(t.Context(), "", "")
		b = <-accepted
		return a, b, func() { a.Close(); b.Close(); l.Close() }, err
	})
}
