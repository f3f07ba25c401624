package bench

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/pseudonym"
)

var compact = testutil.Must(Fleets([]int{1}, 0))[3]

func TestRunMeasuresEveryProfile(t *testing.T) {
	results, err := Run(t.Context(), testutil.Must(Fleets([]int{2, 1, 2}, 9))[2:], 0)
	if err != nil {
		t.Fatal(err)
	}
	var table strings.Builder
	if err := WriteTable(&table, results); err != nil {
		t.Fatal(err)
	}
	for i, want := range []Result{
		{Profile: "guarded", Protocol: 1, Overhead: 339}, {Profile: "compact", Protocol: 1, Overhead: 83},
		{Profile: "basic", Protocol: 2, Overhead: 295}, {Profile: "bound", Protocol: 2, Overhead: 295},
		{Profile: "guarded", Protocol: 2, Overhead: 343}, {Profile: "compact", Protocol: 2, Overhead: 87},
	} {
		r := results[i]
		if r.Profile != want.Profile || r.Protocol != want.Protocol || r.Overhead != want.Overhead || min(r.Seal, r.Verify, r.VerifyCold, r.Drop, r.VerifyBlacklist, r.ECDSASign, r.ECDSAVerify) <= 0 {
			t.Errorf("got %+v, want times for %s with %d bytes", r, want.Profile, want.Overhead)
		}
		if !strings.Contains(table.String(), want.Profile) {
			t.Errorf("the table lacks %s:\n%s", want.Profile, &table)
		}
	}
}

func TestRoundFailsIfAFrameDoesNotVerify(t *testing.T) {
	stranger, err := newRoad(compact)
	if err != nil {
		t.Fatal(err)
	}
	for name, spoil := range map[string]func(*road){
		"a neighbour's frame": func(r *road) { r.neighbours[Neighbours-1] = stranger.own },
		"an own frame":        func(r *road) { r.own = stranger.own },
		"the full blacklist":  func(r *road) { r.listed = stranger.listed },
	} {
		r, err := newRoad(compact)
		if err != nil {
			t.Fatal(err)
		}
		spoil(r)
		if err := r.round(); err == nil || !strings.Contains(err.Error(), `"vno"`) {
			t.Errorf("with another fleet's keys for %s, the error is %v", name, err)
		}
	}
}

func TestRunStopsWhenCancelled(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Run(ctx, []pseudonym.Params{compact}, time.Hour); !errors.Is(err, context.Canceled) {
		t.Errorf("the error is %v", err)
	}
}

func TestTargets(t *testing.T) {
	for _, met := range []Result{
		{Profile: "guarded", Protocol: 2, Assembly: true, ECDSASign: 380, ECDSAVerify: 1700},
		{Profile: "guarded", Protocol: 2, ECDSASign: 270, ECDSAVerify: 1300},
		{Profile: "compact", Protocol: 2, Assembly: true, ECDSASign: 1100, ECDSAVerify: 5500},
		{Profile: "compact", Protocol: 2, ECDSASign: 700, ECDSAVerify: 3500},
		{Profile: "compact", Protocol: 1, Assembly: true, ECDSASign: 2200, ECDSAVerify: 6000},
	} {
		met.Seal, met.Verify, met.VerifyBlacklist, met.Drop = 100, 100, 120, met.ECDSAVerify/100
		missed := met
		missed.Seal, missed.Verify, missed.VerifyBlacklist, missed.Drop, missed.VerifyAllocs = 101, 101, 122, met.Drop+1, 1
		if n := len(met.Targets()); n != 5 {
			t.Fatalf("%d targets, want 5", n)
		}
		for i, target := range met.Targets() {
			if other := missed.Targets()[i]; !target.Met() || other.Met() {
				t.Errorf("want %+v met and %+v missed", target, other)
			}
		}
	}
}

const openSSLOutput = "+R5:40000:256:1.00\n+F4:3:256:40000.000000:12500.000000\r\n"

func TestParseOpenSSL(t *testing.T) {
	if sign, verify, err := parseOpenSSL(openSSLOutput); sign != 25_000 || verify != 80_000 || err != nil {
		t.Errorf("got %d, %d, %v", sign, verify, err)
	}
	for _, bad := range []string{"", "+F4:3:256:0:1", "+F4:3:256:inf:nan", "+F4:3:384:1:1", "+F4:3:256:1"} {
		if _, _, err := parseOpenSSL(bad); err == nil {
			t.Errorf("took %q", bad)
		}
	}
}

func FuzzParseOpenSSL(f *testing.F) {
	f.Add(openSSLOutput)
	f.Fuzz(func(t *testing.T, out string) {
		if sign, verify, err := parseOpenSSL(out); (err == nil) != (sign > 0 && verify > 0) {
			t.Errorf("got %d, %d, %v", sign, verify, err)
		}
	})
}

// BenchmarkTargets reports each profile's ratios, and fails if one is missed.
func BenchmarkTargets(b *testing.B) {
	for _, p := range testutil.Must(Fleets([]int{1, 2}, pseudonym.DefaultThreshold)) {
		b.Run(fmt.Sprintf("%s-v%d", p.Profile, p.Version()), func(b *testing.B) {
			var results []Result
			for b.Loop() {
				var err error
				if results, err = Run(b.Context(), []pseudonym.Params{p}, 2*time.Second); err != nil {
					b.Fatal(err)
				}
			}
			b.ReportMetric(0, "ns/op")
			for _, t := range results[0].Targets() {
				b.ReportMetric(t.Got, t.Name)
				if !t.Met() {
					b.Errorf("%s is %.2f, and the target is %g", t.Name, t.Got, t.Limit)
				}
			}
		})
	}
}

// BenchmarkProvision issues and encodes one vehicle's whole window, and fails if that takes half a second of CPU.
func BenchmarkProvision(b *testing.B) {
	p := pseudonym.DefaultParams()
	p.Threshold = pseudonym.DefaultThreshold
	issuer, err := pseudonym.NewIssuer(p, rand.Reader)
	if err != nil {
		b.Fatal(err)
	}
	first, last := p.Live(pseudonym.TickAt(time.Now()))
	v, _, err := enrol(issuer, 0, first)
	if err != nil {
		b.Fatal(err)
	}
	var size int
	start := testutil.CPUTime(b)
	for b.Loop() {
		credentials, err := issuer.Credentials(v, first, int(last-first+1))
		if err != nil {
			b.Fatal(err)
		}
		size = 0
		for _, c := range credentials {
			encoded, err := c.MarshalBinary()
			if err != nil {
				b.Fatal(err)
			}
			size += len(encoded)
		}
	}
	b.ReportMetric(float64(size), "bytes/window")
	each := (testutil.CPUTime(b) - start) / time.Duration(b.N)
	if b.ReportMetric(each.Seconds(), "CPU-s/window"); each >= time.Second/2 {
		b.Errorf("a window takes %v of CPU, and the target is under 500ms", each)
	}
}
