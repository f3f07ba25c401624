package api

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/testutil"
)

func TestAQuietConnWaitsEndsAndTimesOutAsAnyOther(t *testing.T) {
	socket := socketPath(t)
	l := quietListener{testutil.Must(Listen(socket, ""))}
	defer l.Close()
	app := testutil.Must(net.Dial("unix", socket))
	conn := testutil.Must(l.Accept()).(quietConn)
	defer conn.Close()

	testutil.OK(t, conn.SetReadDeadline(time.Unix(1, 0)))
	if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("past its deadline, a read gave %v", err)
	}
	testutil.OK(t, conn.SetReadDeadline(time.Time{}))

	want := bytes.Repeat([]byte("more than the socket holds"), 40_000)
	go func() {
		defer app.Close()
		_, _ = io.CopyN(app, app, int64(len(want))) // what comes back is checked
	}()
	go func() { testutil.Must(conn.Write(want)) }()
	if got, err := io.ReadAll(conn); err != nil || !bytes.Equal(got, want) {
		t.Errorf("%d bytes of %d came back, and %v", len(got), len(want), err)
	}
	if _, err := conn.Write(want); err == nil {
		t.Error("a write to an application that has gone succeeded")
	}
}
