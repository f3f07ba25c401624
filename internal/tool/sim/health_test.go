package sim

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/radio"
)

// watched has the authority write who is online as often as a real one does.
var watched = Config{PollInterval: 500 * time.Millisecond}

func (r rig) shown(v *Vehicle) authority.VehicleDetail {
	return testutil.Must(r.Authority.Fleet().Vehicle(r.t.Context(), v.Name))
}

// shows requires the operator to see a vehicle so, once some time has passed.
func (r rig) shows(after time.Duration, v *Vehicle, want string) {
	r.t.Helper()
	r.pass(after)
	d := r.shown(v)
	if got := fmt.Sprintf("online=%v %s %v", d.Online, d.State, d.Attention); got != want {
		r.t.Fatalf("after %v the operator sees %q, want %q: %+v", after, got, want, d)
	}
}

// A failingRadio is down while its switch is set.
type failingRadio struct {
	radio.Radio
	down *atomic.Bool
}

func (f failingRadio) Status() radio.Status {
	s := f.Radio.Status()
	if f.down.Load() {
		s.Up, s.Problem = false, "unplugged at 48.1N 11.5E"
	}
	return s
}

// A tap notes when a vehicle writes to its uplink and how much, and can swallow it all.
type tap struct {
	mu     sync.Mutex
	writes []string
	dead   atomic.Bool
}

type tappedConn struct {
	net.Conn
	tap *tap
}

func (c tappedConn) Write(p []byte) (int, error) {
	if c.tap.dead.Load() {
		return len(p), nil
	}
	c.tap.mu.Lock()
	if len(p) > 768 && len(p) < 900 { // a telling, and nothing else
		c.tap.writes = append(c.tap.writes, fmt.Sprint(time.Since(start).Round(time.Minute), len(p)))
	}
	c.tap.mu.Unlock()
	return c.Conn.Write(p)
}

func (c tappedConn) Close() error {
	if c.tap.dead.Load() {
		return nil
	}
	return c.Conn.Close()
}

func (t *tap) tellings() []string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Clone(t.writes)
}

// tapped returns a running vehicle with a tap on its uplink and a switch on its radio.
func (r rig) tapped() (v *Vehicle, uplink *tap, radioDown *atomic.Bool) {
	v, uplink, radioDown = r.add(), new(tap), new(atomic.Bool)
	r.ok(v.Stop())
	v.WrapRadio = func(air radio.Radio) radio.Radio { return failingRadio{air, radioDown} }
	v.Uplink = func(ctx context.Context, network, address string) (net.Conn, error) {
		if uplink.dead.Load() {
			return nil, syscall.ENETUNREACH
		}
		conn, err := r.dial(ctx, network, address)
		return tappedConn{conn, uplink}, err
	}
	r.ok(v.Start())
	return v, uplink, radioDown
}

func TestTheOperatorSeesAUnitComeFailAndGo(t *testing.T) {
	simulate(t, watched, func(r rig) {
		v, uplink, radioDown := r.tapped()
		r.shows(4*time.Second, v, "online=true ready []")
		if u, s := r.shown(v).Unit, r.status(v); u.Version != s.Version || u.Radio != "loopback" || u.Clock != "synchronised" || !u.CredentialsUntil.Equal(s.Credentials.Until) || !u.KnowsAddresses {
			r.t.Errorf("%+v", u)
		}
		for range 7 {
			r.inject([]byte{0xff})
		}
		r.within(4*time.Second, v, "a warning", func(s client.Status) bool { return slices.Contains(s.WarningKinds, "foreign_frames") })
		radioDown.Store(true)
		r.shows(4*time.Second, v, "online=true radio_down [not_ready]") // with no word of what is near
		radioDown.Store(false)
		r.shows(100*time.Second, v, "online=true ready []")

		stopped := time.Now()
		r.ok(v.Stop())
		r.shows(17*time.Second, v, "online=false ready []")
		d := r.shown(v)
		var history []string
		for _, m := range d.History {
			history = append(history, strings.TrimSuffix(m.What+" "+strings.Split(m.Detail, ",")[0], " key "+d.Key))
		}
		if !d.LastSeen.Equal(stopped) || d.Unit.Drops["malformed"] != 7 || !strings.HasPrefix(strings.Join(history, "|"), "offline |told ready|") || !slices.Contains(history, "told radio_down") {
			r.t.Errorf("it stopped at %v: %+v, %+v, %q", stopped, d, d.Unit, history)
		}
		series := testutil.Must(r.Authority.Fleet().Series(r.t.Context(), time.Hour))
		var dropped uint64
		for _, p := range series.Points {
			dropped += p.Drops["malformed"]
		}
		if dropped != 7 || series.Points[0].Online != nil || *series.Points[len(series.Points)-5].Online != 1 {
			r.t.Errorf("%d drops in %+v", dropped, series.Points[340:])
		}

		// With the power goes any word that the connection has closed.
		r.ok(v.Start())
		r.shows(4*time.Second, v, "online=true ready []")
		uplink.dead.Store(true)
		cut := time.Now()
		r.shows(72*time.Second, v, "online=false ready []")
		if seen := r.shown(v).LastSeen; seen.After(cut) {
			r.t.Errorf("it lost power at %v, but was seen at %v", cut, seen)
		}
	})
}

func TestAUnitStopsTellingWhenToldTo(t *testing.T) {
	simulate(t, watched, func(r rig) {
		v, uplink, _ := r.tapped()
		r.shows(4*time.Second, v, "online=true ready []")
		off := v.Settings
		off.TellHealth = false
		r.ok(v.Daemon.Apply(off))
		r.shows(4*time.Second, v, "online=true  []")
		r.ok(v.Daemon.Apply(v.Settings))
		r.shows(4*time.Second, v, "online=true ready []")

		r.ok(v.Stop())
		v.Settings = off
		before := len(uplink.tellings())
		r.ok(v.Start())
		r.shows(3*time.Minute, v, "online=true  []")
		if told := uplink.tellings(); before != 3 || len(told) != before {
			r.t.Errorf("it told at %q, of which %d before the restart", told, before)
		}
	})
}

func TestFramesChangeNeitherTheTimeNorTheSizeOfTellings(t *testing.T) {
	var runs [2][]string
	for i := range runs {
		simulate(t, Config{}, func(r rig) {
			sender := r.add()
			v, uplink, _ := r.tapped()
			settings := v.Settings
			settings.AutoReport = false
			r.ok(v.Daemon.Apply(settings))
			warned := false
			for range 10 {
				r.pass(2 * time.Minute)
				frame := r.frameOf(sender, "hello")
				for range 30 * i {
					r.inject(frame)
				}
				r.pass(3 * time.Second)
				warned = warned || slices.Contains(r.status(v).WarningKinds, "frames_failing")
			}
			if runs[i] = uplink.tellings(); warned != (i == 1) || len(runs[i]) < 3 {
				r.t.Fatalf("warned: %v; it told at %q", warned, runs[i])
			}
		})
	}
	if !slices.Equal(runs[0], runs[1]) {
		t.Errorf("it told at %q, and under replays at %q", runs[0], runs[1])
	}
}

func TestAFlappingUnitKeepsToItsBudget(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		_, uplink, radioDown := r.tapped()
		for i := range 360 {
			radioDown.Store(i%2 == 0)
			r.pass(10 * time.Second)
		}
		if n := len(uplink.tellings()); n < 16 || n > 16+6 {
			r.t.Errorf("it told %d times in an hour", n)
		}
	})
}

func TestAUnitFollowsItsAuthorityAndSurvivesAWrongAddress(t *testing.T) {
	for _, encrypted := range []bool{false, true} {
		simulate(t, watched, func(r rig) {
			var serving atomic.Pointer[[]string]
			serveAt := func(addresses ...string) { serving.Store(&addresses) }
			announce := func(addresses ...string) {
				c := r.Authority.Config()
				c.Addresses = addresses
				r.Authority.Configure(c)
			}
			first := r.Authority.Config().Addresses[0]
			serveAt(first)
			v := r.NewVehicle("car")
			if encrypted {
				r.encrypt(v)
			}
			v.Uplink = func(ctx context.Context, network, address string) (net.Conn, error) {
				if !slices.Contains(*serving.Load(), address) {
					return nil, syscall.ECONNREFUSED
				}
				return r.dial(ctx, network, address)
			}
			r.ok(v.Start())
			r.ok(v.Enroll(r.t.Context(), testutil.Must(r.Authority.AddVehicle(r.t.Context(), v.Name))))
			reaches := func(address string) {
				r.t.Helper()
				r.within(5*time.Second, v, address, func(s client.Status) bool { return s.Authority.Connected && s.Authority.Address == address })
			}
			confirmed := func() bool { return testutil.Must(r.Authority.Fleet().Summary(r.t.Context())).OldAddresses == 0 }

			r.pass(4 * time.Second)
			announce("second.test:7447")
			if confirmed() {
				r.t.Error("it has the address before it was given")
			}
			if r.pass(time.Minute); !confirmed() {
				r.t.Error("it has not confirmed the address")
			}
			serveAt("second.test:7447")
			r.ok(v.Reboot())
			reaches("second.test:7447")
			note := testutil.Must(os.ReadFile(testutil.Must(filepath.Glob(filepath.Join(v.Keystore, "*", "addresses.note")))[0]))
			if bytes.Contains(note, []byte("second.test")) == encrypted {
				r.t.Errorf("encrypted is %v, and the note is %q", encrypted, note)
			}

			for i := range 6 { // more mistakes than it keeps addresses
				announce(fmt.Sprintf("typo-%d.test:7447", i), fmt.Sprintf("typo-%s.test:1", rand.Text()))
				r.ok(v.Reboot())
				reaches("second.test:7447")
			}

			serveAt(first)
			r.ok(v.Reboot())
			reaches(first)

			announce("third.test:7447") // and without a restart
			r.pass(time.Minute)
			serveAt("third.test:7447")
			v.SetCoverage(false)
			v.SetCoverage(true)
			reaches("third.test:7447")

			r.ok(v.Stop())
			v.Settings.Authority = []string{first}
			r.ok(v.Start())
			if r.pass(20 * time.Second); r.status(v).Authority.Connected {
				r.t.Error("it used an address that its configuration does not name")
			}
		})
	}
}
