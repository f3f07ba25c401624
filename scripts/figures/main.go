// Command figures measures this machine, and rewrites the tables and the chart of
// docs/performance.md. Run it from the top of the repository, on an idle machine.
// It takes about seven minutes, and fails if a target is missed, after writing.
//
//	go run ./scripts/figures [-only speed,load,arm,air,rate]
package main

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"runtime"
	"strings"
)

const (
	page  = "docs/performance.md"
	chart = "docs/performance.svg"
)

// errMissed does not stop the run, since the page shows the miss.
var errMissed = errors.New("a target was missed; see " + page)

var parts = map[string]func() error{"speed": speed, "arm": arm, "load": load, "air": air, "rate": rate}

func main() {
	log.SetFlags(0)
	only := flag.String("only", "air,rate,speed,load,arm", "the `parts` to measure, separated by commas")
	flag.Parse()
	if err := run(strings.Split(*only, ",")); err != nil {
		log.Fatal("figures: ", err)
	}
}

func run(names []string) (missed error) {
	if _, err := os.Stat(page); err != nil {
		return fmt.Errorf("%w; run this from the top of the repository", err)
	}
	for _, name := range names {
		if parts[name] == nil {
			return fmt.Errorf("there is no part %q; use speed, load, arm, air or rate", name)
		}
	}
	for _, name := range names {
		if err := parts[name](); errors.Is(err, errMissed) {
			missed = err
		} else if err != nil {
			return err
		}
	}
	return missed
}

// replace puts text between the page's comments <!-- name --> and <!-- end -->.
func replace(name, text string) error {
	old, err := os.ReadFile(page)
	if err != nil {
		return err
	}
	open, end := "<!-- "+name+" -->\n", "<!-- end -->"
	before, rest, opened := strings.Cut(string(old), open)
	_, after, ended := strings.Cut(rest, end)
	if !opened || !ended {
		return fmt.Errorf("%s has no block named %s", page, name)
	}
	return os.WriteFile(page, []byte(before+open+strings.TrimSpace(text)+"\n"+end+after), 0o644)
}

// output runs a program with more in its environment, showing its standard error.
func output(env []string, program string, args ...string) ([]byte, error) {
	log.Print(strings.Join(append(append(env, program), args...), " "))
	cmd := exec.Command(program, args...)
	cmd.Env, cmd.Stderr = append(os.Environ(), env...), os.Stderr
	return cmd.Output()
}

// machine describes where the figures come from. The load average is there to
// give away a run on a busy machine, so call it first.
func machine() string {
	info, _ := os.ReadFile("/proc/cpuinfo")
	model := "an unknown processor"
	for line := range strings.Lines(string(info)) {
		if key, value, _ := strings.Cut(line, ":"); strings.TrimSpace(key) == "model name" || strings.TrimSpace(key) == "Model" {
			model = strings.TrimSpace(value)
		}
	}
	if bytes.Contains(info, []byte(" hypervisor")) {
		model += " (virtual machine)"
	}
	loads, _ := os.ReadFile("/proc/loadavg")
	average, _, _ := strings.Cut(string(loads), " ")
	return fmt.Sprintf("Measured on %s, %d cores, %s, %s/%s, starting at a load average of %s.",
		model, runtime.NumCPU(), runtime.Version(), runtime.GOOS, runtime.GOARCH, average)
}

func load() error {
	where := machine()
	out, runErr := output(nil, "go", "run", "./scripts/load")
	daemon, authority, whole := strings.Cut(string(out), "\n\n")
	if !whole {
		return errors.Join(errors.New("the load script did not finish"), runErr)
	}
	if err := errors.Join(replace("daemon", daemon+"\n\n"+where), replace("authority", authority)); err != nil || runErr == nil {
		return err
	}
	return errMissed
}
