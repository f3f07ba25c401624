// Command load measures the whole daemon and its authority as real processes,
// over loopback sockets, and prints Markdown tables. It needs Linux and no
// privilege, takes under four minutes, and fails if a target is missed. With -short
// it runs every test briefly, for rough figures.
//
//	go run ./scripts/load [-short] [-only steady,receive,send,...] [-hold 20s]
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"golang.org/x/text/language"
	"golang.org/x/text/message"

	"github.com/v2vauth/obud/pseudonym"
)

const allTests = "steady,receive,send,stalled,fast,limit,flood,latency,authority"

var tests = map[string]func(context.Context, *lab) error{
	"steady": steady, "receive": receiving, "send": sending, "stalled": stalled,
	"fast": fast, "limit": limit, "flood": flood, "latency": latency, "authority": authorityCosts,
}

// A size says how long the tests last.
type size struct {
	hold              time.Duration // the steady and fast tests
	search, flood     time.Duration
	period            time.Duration // of the latency test, which spans one
	turns             int           // each for the daemon and the bare relay
	vehicles, windows int           // that the authority enrols, and provisions in full
}

var (
	fullSize  = size{hold: 20 * time.Second, search: 15 * time.Second, flood: 12 * time.Second, period: 30 * time.Second, turns: 25, vehicles: 2000, windows: 10}
	shortSize = size{hold: 2 * time.Second, search: time.Second, flood: 4 * time.Second, period: 10 * time.Second, turns: 9, vehicles: 100, windows: 2}
)

// A lab is what the tests share.
type lab struct {
	dir      string // holds the binaries, and a directory for each fleet
	size     size
	params   pseudonym.Params // of the latest fleet
	measures []string         // rows of the table of the daemon
	costs    []string         // rows of the table of the authority
	missed   int
}

// note records a figure that has no target.
func (l *lab) note(what, result string) { l.check(what, result, "", true) }

func (l *lab) check(what, result, target string, met bool) {
	if !met {
		target, l.missed = target+": **missed**", l.missed+1
	}
	l.measures = append(l.measures, fmt.Sprintf("| %s | %s | %s |", what, result, target))
	log.Print(l.measures[len(l.measures)-1])
}

func main() {
	log.SetFlags(0)
	only := flag.String("only", "", "run only these `tests`, separated by commas")
	hold := flag.Duration("hold", 0, "how long the steady and fast tests last, from 1s to 10m (default 20s)")
	short := flag.Bool("short", false, "run each test briefly")
	flag.Parse()
	s := fullSize
	if *short {
		s = shortSize
	}
	s.hold = cmp.Or(*hold, s.hold)
	if err := run(*only, s); err != nil {
		log.Fatal("load: ", err)
	}
}

func run(only string, s size) error {
	if s.hold < time.Second || s.hold > 10*time.Minute || flag.NArg() > 0 {
		return errors.New("it takes no arguments, and -hold is from 1s to 10m; see -help")
	}
	chosen := strings.Split(cmp.Or(only, allTests), ",")
	for _, name := range chosen {
		if tests[name] == nil {
			return fmt.Errorf("there is no test %q; use some of %s", name, allTests)
		}
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	dir, err := os.MkdirTemp("", "obud-load-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	build := exec.CommandContext(ctx, "go", "build", "-ldflags=-s -w", "-o", dir, "github.com/v2vauth/obud/cmd/obud", "github.com/v2vauth/obud/cmd/aad",
		"github.com/v2vauth/obud/scripts/load/relay")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("build, which must run inside the repository: %w\n%s", err, out)
	}

	l := &lab{dir: dir, size: s}
	for _, name := range chosen {
		bounded, cancel := context.WithTimeout(ctx, s.hold+3*time.Minute)
		err := tests[name](bounded, l)
		cancel()
		if ctx.Err() != nil {
			return ctx.Err()
		} else if err != nil {
			log.Printf("%s: %v", name, err)
			l.check("The "+name+" test", "it failed to finish", "finishes", false)
		}
	}
	if l.params.Period > 0 {
		l.note("The fleet", fmt.Sprintf("protocol version %d, `%s`", l.params.Version(), l.params.Profile))
	}
	printTable("| Test | Result | Target |\n|---|---|---|", l.measures)
	printTable("\n| The authority, for one vehicle | CPU | Bytes, both ways |\n|---|--:|--:|", l.costs)
	if l.missed > 0 {
		return fmt.Errorf("targets missed: %d", l.missed)
	}
	return nil
}

func printTable(head string, rows []string) {
	if len(rows) > 0 {
		fmt.Printf("%s\n%s\n", head, strings.Join(rows, "\n"))
	}
}

// grouped writes a count with commas between thousands.
func grouped[T int | int64 | uint64](n T) string {
	return message.NewPrinter(language.English).Sprint(n)
}

func megabytes(n int64) string { return fmt.Sprintf("%.1f MB", float64(n)/1e6) }

func milliseconds(d time.Duration) string { return fmt.Sprintf("%.2f ms", d.Seconds()*1000) }

func microseconds(d time.Duration) string { return fmt.Sprintf("%.1f µs", d.Seconds()*1e6) }
