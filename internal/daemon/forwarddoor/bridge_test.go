package forwarddoor_test

import (
	"bytes"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/servicetest"
)

// What the two programs write, given a PSID and a payload.
const (
	carma = "Version=0.7\nType=BSM\nPSID=%s\nPriority=6\nTxMode=ALT\nTxChannel=183\nTxInterval=0\n" +
		"DeliveryStart=\nDeliveryStop=\nSignature=False\nEncryption=False\nPayload=%x\n"
	hub = "Version=0.7\nType=SPAT\nPSID=%s\nPriority=7\nTxMode=CONT\nTxChannel=183\nTxInterval=0\n" +
		"DeliveryStart=\nDeliveryStop=\nSignature=True\nEncryption=False\nPayload=%X\n"
)

type application struct {
	t *testing.T
	net.PacketConn
}

func newApplication(t *testing.T, address string) application {
	conn, err := net.ListenPacket("udp", address)
	testutil.OK(t, err)
	t.Cleanup(func() { conn.Close() })
	return application{t, conn}
}

func (a application) send(to, format string, args ...any) {
	a.t.Helper()
	address, err := net.ResolveUDPAddr("udp", to)
	testutil.OK(a.t, err)
	_, err = a.WriteTo(fmt.Appendf(nil, format, args...), address)
	testutil.OK(a.t, err)
}

func (a application) expect(want []byte) {
	a.t.Helper()
	buf := make([]byte, 4096)
	testutil.OK(a.t, a.SetReadDeadline(time.Now().Add(testutil.Patience)))
	n, _, err := a.ReadFrom(buf)
	if err != nil || !bytes.Equal(buf[:n], want) {
		a.t.Fatalf("got %x, %v; want %x", buf[:n], err, want)
	}
}

func block(listen, more string, deliver ...string) string {
	return fmt.Sprintf("immediate_forward {\nlisten = %q\ndeliver = %s\n%s\n}", listen, strings.ReplaceAll(fmt.Sprintf("%q", deliver), " ", ","), more)
}

func TestApplicationsTalkThroughTwoDaemons(t *testing.T) {
	fleet := servicetest.NewFleet(t)
	car, roadside := newApplication(t, servicetest.Address(t)), newApplication(t, servicetest.Address(t))
	carPort, roadsidePort := servicetest.Address(t), servicetest.Address(t)
	a := fleet.Enrolled("car", block(carPort, `psids = ["0p8002", 32]`, car.LocalAddr().String()))
	b := fleet.Enrolled("roadside", block(roadsidePort, "", roadside.LocalAddr().String()))
	a.Start(client.Ready)
	b.Start(client.Ready)
	stream, err := b.App.Listen(t.Context(), client.Filter{})
	testutil.OK(t, err)
	defer stream.Close()

	bsm, spat := []byte{0, 0x14, 3, 0xab, 0xcd, 0xef}, append([]byte{0, 0x13, 0x81, 0}, bytes.Repeat([]byte{0xfe}, 256)...)
	for written, psid := range map[string]uint32{"0020": 0x20, "0082": 0x82, "8010": 0x90, "BFEE": 0x406e} {
		car.send(carPort, carma, written, bsm)
		roadside.expect(bsm)
		var e client.Event
		for e.Type != client.MessageEvent {
			e, err = stream.Next()
			testutil.OK(t, err)
		}
		if e.PSID != psid || !e.Verified {
			t.Errorf("PSID=%s arrived as %+v", written, e)
		}
	}
	roadside.send(roadsidePort, hub, "0xE0000017", []byte("not among the car's PSIDs"))
	roadside.send(roadsidePort, hub, "0x8002", spat)
	car.expect(spat) // and not its own messages first

	testutil.Await(t, "the counts", func() bool {
		return *a.Status().ImmediateForward == client.ImmediateForwardStatus{Sent: 4, Delivered: 1}
	})
}

func TestFaultsAreCountedAndLoggedOnce(t *testing.T) {
	port, app := servicetest.Address(t), newApplication(t, servicetest.Address(t))
	u := servicetest.NewFleet(t).Enrolled("car", block(port, ""))
	u.Start(client.Ready)
	app.send(port, "\x1b[2J\n")
	app.send(port, "")
	app.send(port, "%s", strings.Repeat("#", 20_000))
	app.send(port, strings.Replace(carma, "Encryption=False", "Encryption=True", 1), "0020", "private")
	app.send(port, carma, "0020", make([]byte, 3000))
	app.send(port, carma, "405A", "obud's own PSID")
	app.send(port, carma, "0020", "sound")
	testutil.Await(t, "the counts", func() bool {
		return *u.Status().ImmediateForward == client.ImmediateForwardStatus{Sent: 1, Malformed: 4, Refused: 2}
	})
	if log := u.Log(); strings.Count(log, "cannot use a datagram") != 1 || strings.Count(log, "cannot send an") != 1 || strings.Contains(log, "\x1b") {
		t.Errorf("the log:\n%s", log)
	}
	if sent := u.Status().Sent; sent != 1 {
		t.Errorf("%d frames were sent", sent)
	}
}

func TestAbsentAndSlowApplicationsDelayNobody(t *testing.T) {
	fleet, absent := servicetest.NewFleet(t), servicetest.Address(t)
	slow, keen := newApplication(t, servicetest.Address(t)), newApplication(t, servicetest.Address(t))
	testutil.OK(t, slow.PacketConn.(*net.UDPConn).SetReadBuffer(1))
	sender := fleet.Enrolled("sender", "")
	u := fleet.Enrolled("car", block(servicetest.Address(t), "", absent, slow.LocalAddr().String(), keen.LocalAddr().String()))
	sender.Start(client.Ready)
	u.Start(client.Ready)
	pass := func(payload []byte) {
		_, err := sender.App.Send(t.Context(), client.Outgoing{PSID: 0x20, Payload: payload})
		testutil.OK(t, err)
		keen.expect(payload)
	}
	for i := range 200 {
		pass(bytes.Repeat([]byte{byte(i)}, 1000))
	}
	if n := u.Status().ImmediateForward.Undelivered; n == 0 || strings.Count(u.Log(), "nothing listens there") != 1 {
		t.Errorf("%d undelivered, and the log:\n%s", n, u.Log())
	}
	late := newApplication(t, absent)
	pass([]byte("first"))
	late.expect([]byte("first"))
}

func TestReloadStartsMovesAndStopsIt(t *testing.T) {
	fleet, first, second := servicetest.NewFleet(t), servicetest.Address(t), servicetest.Address(t)
	app, other := newApplication(t, servicetest.Address(t)), newApplication(t, servicetest.Address(t))
	u, peer := fleet.Enrolled("car", ""), fleet.Enrolled("peer", "")
	u.Start(client.Ready)
	peer.Start(client.Ready)
	for i, step := range []struct {
		port string
		to   application
	}{{first, app}, {first, other}, {second, app}} {
		u.Reconfigure(block(step.port, "", step.to.LocalAddr().String()))
		testutil.Await(t, "the reload", func() bool { return strings.Count(u.Log(), "configuration reloaded") == i+1 })
		app.send(step.port, carma, "0020", "out")
		testutil.Await(t, "the frame", func() bool { return peer.Status().Delivered == uint64(i+1) })
		_, err := peer.App.Send(t.Context(), client.Outgoing{PSID: 0x20, Payload: []byte{byte(i)}})
		testutil.OK(t, err)
		step.to.expect([]byte{byte(i)})
	}
	u.Reconfigure("")
	testutil.Await(t, "the stop", func() bool { return u.Status().ImmediateForward == nil })
	newApplication(t, first)
	newApplication(t, second)
	if n := u.Status().Listeners; n != 0 {
		t.Errorf("%d listeners are left", n)
	}
}
