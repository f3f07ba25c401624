package main

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/tool/bench"
	"github.com/v2vauth/obud/pseudonym"
)

const (
	// A path may cost floorFactor times the bare relay's CPU time, plus its cryptography.
	floorFactor = 1.5
	// The daemon and the relay take turns this long, so that a busy machine slows both alike.
	turnLength = 250 * time.Millisecond
	// headers is the size of the radio's, WSMP's and the envelope's together.
	headers = 11
)

// receiving compares the receive path with the bare relay's.
func receiving(ctx context.Context, l *lab) error {
	return l.withRoad(ctx, func(daemon *road) error {
		crypto, err := daemon.cryptography(ctx)
		if err != nil {
			return err
		}
		relay := &road{fleet: daemon.fleet, neighbours: daemon.neighbours, skip: headers}
		if relay.unit, err = relay.newRelay(ctx, daemon.unit.radio); err != nil {
			return err
		}
		turn := func(r *road) func() (time.Duration, error) {
			return func() (time.Duration, error) {
				o, err := r.playLive(ctx, steadyRate, turnLength)
				if err == nil && o.lost > 0 {
					err = fmt.Errorf("%s lost %d frames of %d", r.unit.cmd.Path, o.lost, o.sent)
				}
				return o.cpu / time.Duration(max(o.sent, 1)), err
			}
		}
		return relay.connect(ctx, func(*road) error {
			return l.compare("CPU to receive a frame, at 2,500 a second", "verify", time.Duration(crypto.Verify), turn(daemon), turn(relay))
		})
	})
}

// sending compares the send path with the bare relay's.
func sending(ctx context.Context, l *lab) error {
	f, err := l.newFleet(ctx)
	defer f.close()
	if err != nil {
		return err
	}
	crypto, err := f.cryptography(ctx)
	if err != nil {
		return err
	}
	air, err := net.ListenUDP("udp4", loopback)
	if err != nil {
		return err
	}
	defer air.Close()
	daemon, err := f.newUnit(ctx, air.LocalAddr().(*net.UDPAddr), 0)
	if err != nil {
		return err
	}
	relay, err := f.newRelay(ctx, air.LocalAddr().(*net.UDPAddr))
	if err != nil {
		return err
	}
	turn := func(u *unit) func() (time.Duration, error) {
		return func() (time.Duration, error) { return u.sendTurn(ctx, air) }
	}
	if err := l.compare("CPU to send a message, at 2,500 a second", "seal", time.Duration(crypto.Seal), turn(daemon), turn(relay)); err != nil {
		return err
	}
	return l.checkMemory("... peak resident memory", daemon)
}

// sendTurn returns the CPU time of one send, each of which must reach air.
func (u *unit) sendTurn(ctx context.Context, air *net.UDPConn) (time.Duration, error) {
	const count = int(steadyRate * turnLength / time.Second)
	before, err := u.usage()
	if err != nil {
		return 0, err
	}
	m, datagram := client.Outgoing{PSID: psid, Payload: make([]byte, bench.PayloadSize)}, make([]byte, 1500)
	err = pace(ctx, time.Now(), steadyRate, count, func(int) error {
		if _, err := u.Send(ctx, m); err != nil {
			return err
		}
		_ = air.SetReadDeadline(time.Now().Add(time.Second)) // only a closed socket refuses, and Read says so
		_, err := air.Read(datagram)
		return err
	})
	if err != nil {
		return 0, err
	}
	after, err := u.usage()
	return (after.cpu - before.cpu) / time.Duration(count), err
}

// compare gives the daemon and the relay their turns, and checks the pair of turns
// whose ratio is the median.
func (l *lab) compare(what, operation string, crypto time.Duration, daemon, relay func() (time.Duration, error)) (err error) {
	pairs := make([]pair, l.size.turns)
	for i := range pairs {
		if pairs[i].daemon, err = daemon(); err != nil {
			return err
		}
		if pairs[i].relay, err = relay(); err != nil {
			return err
		}
	}
	ratio := func(p pair) float64 { return float64(p.daemon-crypto) / float64(p.relay) }
	slices.SortFunc(pairs, func(a, b pair) int { return cmp.Compare(ratio(a), ratio(b)) })
	p := pairs[len(pairs)/2]
	l.check(what,
		fmt.Sprintf("%s: %s to %s, and %.2f times the bare relay's %s", microseconds(p.daemon), microseconds(crypto), operation, ratio(p), microseconds(p.relay)),
		fmt.Sprintf("at most %.1f times", floorFactor), ratio(p) <= floorFactor)
	return nil
}

// A pair is the CPU time for one message, in two turns that followed each other.
type pair struct{ daemon, relay time.Duration }

// cryptography times the fleet's seal and verify as `obud bench` does.
func (f *fleet) cryptography(ctx context.Context) (bench.Result, error) {
	results, err := bench.Run(ctx, []pseudonym.Params{f.issuer.Params()}, 2*time.Second)
	if err != nil {
		return bench.Result{}, err
	}
	return results[0], nil
}

// newRelay starts a bare relay that sends to peer.
func (f *fleet) newRelay(ctx context.Context, peer *net.UDPAddr) (*unit, error) {
	spare, err := net.ListenUDP("udp4", loopback)
	if err != nil {
		return nil, err
	}
	spare.Close()
	socket := filepath.Join(f.dir, "relay.sock")
	u := &unit{Client: client.New(socket), socket: socket, radio: spare.LocalAddr().(*net.UDPAddr)}
	if u.process, err = f.start("relay", f.relay, socket, u.radio.String(), peer.String()); err != nil {
		return nil, err
	}
	return u, u.await(ctx, func() error {
		_, err := u.Status(ctx)
		return err
	})
}
