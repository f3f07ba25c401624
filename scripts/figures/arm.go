package main

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"github.com/v2vauth/obud/pseudonym"
)

var (
	armCores    = []string{"cortex-a53", "cortex-a72"}
	armProfiles = []pseudonym.Profile{pseudonym.Guarded, pseudonym.Compact}
)

// arm estimates cycles on arm64: qemu lists the instructions that an operation
// runs, and llvm-mca schedules that list on its model of each core.
func arm() error {
	var runs [2][][]int // by build, operation and core
	for i, tags := range []string{"", "purego"} {
		traces, err := traceProbe(tags, i == 0)
		if err != nil {
			return fmt.Errorf("%w; this part needs qemu-user-static and llvm", err)
		}
		for _, trace := range traces {
			cycles, err := schedule(trace)
			if err != nil {
				return err
			}
			runs[i] = append(runs[i], cycles)
		}
	}
	n := 2 * len(armProfiles)
	if len(runs[0]) != n+2 || len(runs[1]) != n {
		return fmt.Errorf("the traces have %d and %d operations, and should have %d and %d", len(runs[0]), len(runs[1]), n+2, n)
	}
	var b strings.Builder
	b.WriteString("| Estimated cycles, and gain over ECDSA | Cortex-A53 | with `purego` | Cortex-A72 | with `purego` |\n|---|--:|--:|--:|--:|\n")
	ecdsa := runs[0][n:]
	for op := range n {
		fmt.Fprintf(&b, "| `%s` %s |", armProfiles[op/2], []string{"seal", "verify"}[op%2])
		for core := range armCores {
			for _, run := range runs {
				fmt.Fprintf(&b, " %d, %.1fx |", hundreds(run[op][core]), float64(ecdsa[op%2][core])/float64(run[op][core]))
			}
		}
		b.WriteString("\n")
	}
	for op, name := range []string{"sign", "verify"} {
		fmt.Fprintf(&b, "| ECDSA %s, in Go's assembly | %d | | %d | |\n", name, hundreds(ecdsa[op][0]), hundreds(ecdsa[op][1]))
	}
	return replace("arm", b.String())
}

func hundreds(n int) int { return (n + 50) / 100 * 100 }

// probeInput makes the same keys every time, so that the traces can be compared.
func probeInput() (io.Reader, error) {
	var b bytes.Buffer
	p := pseudonym.DefaultParams()
	p.Threshold = pseudonym.DefaultThreshold
	for _, p.Profile = range armProfiles {
		issuer, err := pseudonym.NewIssuer(p, rand.NewChaCha8([32]byte{}))
		if err != nil {
			return nil, err
		}
		for i := range byte(2) {
			c, err := issuer.Credentials(pseudonym.Vehicle{Number: uint32(i), PID: pseudonym.PID{i}}, 1, 1)
			if err != nil {
				return nil, err
			}
			identity, _ := c[0].Identity().MarshalBinary()
			credential, _ := c[0].MarshalBinary()
			for _, item := range [][]byte{identity, credential} {
				b.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(item))), item...))
			}
		}
	}
	return &b, nil
}

// traceProbe returns the instructions of each of the probe's operations.
func traceProbe(tags string, withECDSA bool) (traces [][]byte, _ error) {
	dir, err := os.MkdirTemp("", "figures")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	probe := filepath.Join(dir, "probe")
	if _, err := output([]string{"GOARCH=arm64", "CGO_ENABLED=0"}, "go", "build", "-tags="+tags, "-o", probe, "./scripts/figures/probe"); err != nil {
		return nil, err
	}
	listing, err := output(nil, "llvm-objdump", "-d", "--no-show-raw-insn", "--mcpu=cortex-a72", probe)
	if err != nil {
		return nil, err
	}
	code, mark, filter := readListing(string(listing))

	qemu := exec.Command("qemu-aarch64-static", "-cpu", "cortex-a53", "-d", "exec,nochain", "-dfilter", filter, "-D", "/dev/stdout", probe, strconv.FormatBool(withECDSA))
	// QEMU 8.1 renamed the first of these to the second.
	qemu.Env, qemu.Stderr = []string{"QEMU_SINGLESTEP=1", "QEMU_ONE_INSN_PER_TB=1", "GOGC=off", "GOMAXPROCS=1", "GODEBUG=asyncpreemptoff=1"}, os.Stderr
	if qemu.Stdin, err = probeInput(); err != nil {
		return nil, err
	}
	log, err := qemu.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := qemu.Start(); err != nil {
		return nil, err
	}
	lines, inside := bufio.NewScanner(log), false
	for lines.Scan() {
		// A line is "Trace THREAD: HOST [BASE/ADDRESS/FLAGS/FLAGS] SYMBOL".
		rest, first := bytes.CutPrefix(lines.Bytes(), []byte("Trace 0:"))
		_, rest, _ = bytes.Cut(rest, []byte("/"))
		rest, _, _ = bytes.Cut(rest, []byte("/"))
		switch address := bytes.TrimLeft(rest, "0"); {
		case !first:
		case string(address) == mark:
			if inside = !inside; inside {
				traces = append(traces, nil)
			}
		case inside:
			traces[len(traces)-1] = append(traces[len(traces)-1], code[string(address)]...)
		}
	}
	log.Close()
	return traces, errors.Join(lines.Err(), qemu.Wait())
}

var (
	target   = regexp.MustCompile(`0x[0-9a-f]+ <.*`)
	untraced = regexp.MustCompile(`^(math/big|runtime|internal/runtime/\w+)\.`)
	onMemory = regexp.MustCompile(`^runtime\.(memmove|memclr|memequal|duff)`)
	call     = regexp.MustCompile(`^(bl|blr|br|ret)\b.*`)
)

// readListing returns llvm-objdump's instructions by address, and the address of the probe's
// mark. Calls become plain branches, since llvm-mca would charge 100 cycles for each.
//
// The filter keeps math/big and the runtime out of the trace, but for copying, clearing and comparing
// memory. They are nearly all of setting up, a little of ECDSA, and nothing in sealing or verifying.
func readListing(listing string) (code map[string]string, mark, filter string) {
	code, filter = map[string]string{}, "0"
	skipping := false
	for line := range strings.Lines(listing) {
		line = strings.TrimSpace(line)
		if address, symbol, found := strings.Cut(line, " <"); found && strings.HasSuffix(symbol, ">:") {
			if symbol == "main.mark>:" {
				mark = strings.TrimLeft(address, "0")
			}
			if skip := untraced.MatchString(symbol) && !onMemory.MatchString(symbol); skip != skipping {
				skipping = skip
				filter += map[bool]string{true: "..0x", false: ",0x"}[skipping] + address
			}
		} else if address, text, found := strings.Cut(line, ":"); found {
			code[address] = call.ReplaceAllString(target.ReplaceAllString(strings.TrimSpace(text), "#0"), "b #0") + "\n"
		}
	}
	if !skipping {
		filter += "..0xffffffff"
	}
	return code, mark, filter
}

var totalCycles = regexp.MustCompile(`Total Cycles: +(\d+)`)

// schedule returns the cycles that a trace takes on each core.
func schedule(trace []byte) (cycles []int, _ error) {
	for _, core := range armCores {
		mca := exec.Command("llvm-mca", "-mtriple=aarch64", "-mcpu="+core, "-iterations=1", "-all-views=false", "-summary-view")
		mca.Stdin = bytes.NewReader(trace)
		out, err := mca.CombinedOutput()
		total := totalCycles.FindSubmatch(out)
		if err != nil || total == nil || bytes.Contains(out, []byte("error:")) {
			return nil, errors.Join(err, fmt.Errorf("llvm-mca did not take the trace: %.500s", out))
		}
		n, _ := strconv.Atoi(string(total[1]))
		cycles = append(cycles, n)
	}
	return cycles, nil
}
