package timesource

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/gohcl"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/clock"
)

func bubbleClock() *clock.Clock {
	boot := time.Now()
	return clock.New(clock.Config{Boot: func() time.Duration { return time.Since(boot) }})
}

type brokenSource struct {
	kernel
	attempts int
}

func (b *brokenSource) watch(context.Context, *reporter) error {
	b.attempts++
	return errors.New("broken")
}

func TestFailingSourceNeitherSpinsNorFloodsTheLog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute-time.Millisecond)
		defer cancel()
		var s brokenSource
		var log bytes.Buffer
		keep(ctx, &s, bubbleClock(), hclog.New(&hclog.LoggerOptions{Output: &log}), normalPace)
		if s.attempts != 60 || strings.Count(log.String(), "\n") != 1 {
			t.Errorf("%d attempts in a minute, and this log:\n%s", s.attempts, &log)
		}
	})
}

func TestKernel(t *testing.T) {
	for name, c := range map[string]struct {
		state int
		tx    unix.Timex
		err   error
		bound time.Duration
		fault string
	}{
		"synchronised":   {tx: unix.Timex{Maxerror: 20_000, Offset: -3000}, bound: 73 * time.Millisecond},
		"nanoseconds":    {tx: unix.Timex{Status: unix.STA_NANO, Offset: 3_000_000}, bound: 53 * time.Millisecond},
		"unsynchronised": {tx: unix.Timex{Status: unix.STA_UNSYNC}, fault: "not synchronised; run chrony with the rtcsync directive"},
		"clock error":    {state: unix.TIME_ERROR, fault: "not synchronised"},
		"sandboxed":      {err: unix.EPERM, fault: "allow the adjtimex"},
	} {
		synctest.Test(t, func(t *testing.T) {
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			clk := bubbleClock()
			k := kernel{adjtimex: func() (int, unix.Timex, error) { return c.state, c.tx, c.err }}
			go keep(ctx, k, clk, hclog.NewNullLogger(), normalPace)
			synctest.Wait()
			st := clk.Status(freshness)
			if st.Bound != c.bound || st.Time.Equal(time.Now()) != (c.fault == "") || !strings.Contains(st.Sources[0].Fault, c.fault) {
				t.Errorf("%s: %+v", name, st)
			}
		})
	}
}

func TestRunWithNoBlockWatchesTheKernel(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		var cfg *Config
		clk := bubbleClock()
		cfg.Run(ctx, clk, hclog.NewNullLogger())
		st, found := clk.Status(freshness), cfg.Check(ctx)
		if len(st.Sources) != 1 || st.Sources[0].Name != "kernel" || len(found) != 1 || !found[0].Optional || cfg.Validate() != nil {
			t.Errorf("status %+v, findings %+v", st, found)
		}
	})
}

func TestCheckDevice(t *testing.T) {
	file := filepath.Join(t.TempDir(), "log")
	if err := os.WriteFile(file, []byte(rmc(noon, "A")), 0o600); err != nil {
		t.Fatal(err)
	}
	for device, want := range map[string]string{newPTY(t).path: "", file: "not a serial port", file + "\x1b[2J": `\x1b[2J" does not exist`} {
		found := (&Config{GNSS: &GNSS{Device: device}, Kernel: new(false)}).Check(t.Context())
		if err := found[0].Err; len(found) != 1 || (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v, want %q", device, found, want)
		}
	}
}

func TestConfig(t *testing.T) {
	for src, want := range map[string]string{
		"kernel = false\ngpsd {}\ngnss {\ndevice = \"/dev/ttyS0\"\nbaud = 4800\nmax_delay = \"300ms\"\n}": "",
		"gnss {\ndevice = \"ttyS0\"\n}":                   `obud.hcl:2,10-17: Invalid device; "ttyS0" is not an absolute path`,
		"gnss {\ndevice = \"/dev/ttyS0\"\nbaud = 9601\n}": "obud.hcl:3,8-12: Invalid baud; 9601 is not one of the speeds [4800 9600",
		"gpsd {\nmax_delay = 500\n}":                      "obud.hcl:2,13-16: Invalid max_delay",
		"gpsd {\nmax_delay = \"0s\"\n}":                   "Invalid max_delay",
		"gpsd {\naddress = \"tcp://localhost:2947\"\n}":   "obud.hcl:2,11-33: Invalid address",
		"gpsd {\naddress = \"localhost:99999\"\n}":        "Invalid address",
	} {
		var cfg Config
		file, diags := hclsyntax.ParseConfig([]byte(src), "obud.hcl", hcl.InitialPos)
		diags = diags.Extend(gohcl.DecodeBody(file.Body, nil, &cfg)).Extend(cfg.Validate())
		if diags.HasErrors() != (want != "") || !strings.Contains(diags.Error(), want) {
			t.Errorf("%q: %v, want %q", src, diags, want)
		}
	}
	for in, want := range map[string]string{"": "127.0.0.1:2947", "localhost": "localhost:2947", "::1": "[::1]:2947", "[::1]": "[::1]:2947", "[::1]:7": "[::1]:7"} {
		if got, err := (&GPSD{Address: in}).address(); got != want {
			t.Errorf("address %q: %q, %v", in, got, err)
		}
	}
}
