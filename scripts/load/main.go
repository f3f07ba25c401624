// Command load measures the whole daemon and its authority as real processes,
// over loopback sockets, and prints Markdown tables. It needs Linux and no
// privilege, takes about five minutes, and fails if a target is missed.
//
//	go run ./scripts/load [-only steady,fast,limit,flood,latency,authority] [-hold 60s]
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
)

const allTests = "steady,fast,limit,flood,latency,authority"

var tests = map[string]func(context.Context, *lab) error{
	"steady": steady, "fast": fast, "limit": limit, "flood": flood, "latency": latency, "authority": authorityCosts,
}

// A lab is what the tests share.
type lab struct {
	dir      string        // holds the binaries, and a directory for each fleet
	hold     time.Duration // how long the steady tests last
	measures []string      // rows of the table of the daemon
	costs    []string      // rows of the table of the authority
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
	hold := flag.Duration("hold", time.Minute, "how long the steady and fast tests last, from 1s to 10m")
	flag.Parse()
	if err := run(*only, *hold); err != nil {
		log.Fatal("load: ", err)
	}
}

func run(only string, hold time.Duration) error {
	if hold < time.Second || hold > 10*time.Minute || flag.NArg() > 0 {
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
	build := exec.CommandContext(ctx, "go", "build", "-o", dir, "github.com/v2vauth/obud/cmd/obud", "github.com/v2vauth/obud/cmd/aad")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("build, which must run inside the repository: %w\n%s", err, out)
	}

	l := &lab{dir: dir, hold: hold}
	for _, name := range chosen {
		bounded, cancel := context.WithTimeout(ctx, hold+3*time.Minute)
		err := tests[name](bounded, l)
		cancel()
		if ctx.Err() != nil {
			return ctx.Err()
		} else if err != nil {
			log.Printf("%s: %v", name, err)
			l.check("The "+name+" test", "it failed to finish", "finishes", false)
		}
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
