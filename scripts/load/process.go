package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// A process is a running obud or aad.
type process struct {
	cmd *exec.Cmd
	log string // the path of its output
}

// start runs a program until the fleet is closed, with its output in a file.
func (f *fleet) start(name, program string, args ...string) (*process, error) {
	out, err := os.Create(filepath.Join(f.dir, name+".log"))
	if err != nil {
		return nil, err
	}
	defer out.Close()
	p := &process{exec.Command(program, args...), out.Name()}
	p.cmd.Stdout, p.cmd.Stderr = out, out
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := p.cmd.Start(); err != nil {
		return nil, err
	}
	f.running = append(f.running, p)
	return p, nil
}

func (f *fleet) close() {
	for _, p := range slices.Backward(f.running) {
		_ = p.cmd.Process.Kill() // it may have ended already
		_ = p.cmd.Wait()
	}
}

// await polls until ready returns nil, for up to half a minute.
func (p *process) await(ctx context.Context, ready func() error) error {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	for {
		err := ready()
		if err == nil {
			return nil
		}
		if pause(ctx, 50*time.Millisecond) != nil {
			out, _ := os.ReadFile(p.log)
			return fmt.Errorf("%s is not ready: %w\n%s", p.cmd.Path, err, out)
		}
	}
}

// usage is what a process has used since it started.
type usage struct {
	cpu            time.Duration // of every thread, in the kernel and out
	resident, peak int64         // bytes
}

func (p *process) usage() (u usage, _ error) {
	pid := p.cmd.Process.Pid
	var ts unix.Timespec
	clock := int32(^pid<<3 | 2) // what clock_getcpuclockid returns
	if err := unix.ClockGettime(clock, &ts); err != nil {
		return u, fmt.Errorf("read the CPU time of %s: %w", p.cmd.Path, err)
	}
	u.cpu = time.Duration(ts.Nano())
	proc, err := procfs.NewProc(pid)
	if err != nil {
		return u, err
	}
	status, err := proc.NewStatus()
	if err == nil && status.VmRSS == 0 {
		err = fmt.Errorf("%s has ended; its log is %s", p.cmd.Path, p.log)
	}
	u.resident, u.peak = int64(status.VmRSS), int64(status.VmHWM)
	return u, err
}

// coreTime returns the seconds that the machine's cores have run, and how many of
// those a hypervisor took.
func coreTime() (all, stolen float64, _ error) {
	stat, err := procfs.NewStat() //nolint:staticcheck // deprecated only because it assumes /proc
	c := stat.CPUTotal
	return c.User + c.Nice + c.System + c.Idle + c.Iowait + c.IRQ + c.SoftIRQ + c.Steal, c.Steal, err
}

// command runs a program to its end, and returns its standard output.
func command(ctx context.Context, input, program string, args ...string) ([]byte, error) {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Stdin = strings.NewReader(input)
	out, err := cmd.Output()
	if failed, ok := errors.AsType[*exec.ExitError](err); ok {
		err = fmt.Errorf("%w: %s", err, failed.Stderr)
	}
	return out, err
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err()
}
