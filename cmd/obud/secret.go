package main

import (
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/internal/cli"
	"github.com/v2vauth/obud/internal/text"
)

// maxInput bounds what a command reads as one enrolment token, payload or frame.
const maxInput = 32 << 10

// readInput reads all of r, up to maxInput, and stops waiting at an interrupt.
func readInput(cmd *cobra.Command, r io.Reader) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(cli.Interruptible(cmd.Context(), r), maxInput+1))
	if len(data) > maxInput {
		err = fmt.Errorf("the input is over the limit of %d bytes; check that it is the right file", maxInput)
	}
	return data, err
}

// readSecret reads standard input, since any local user can see a command's
// arguments. At a terminal it asks for a line and does not echo it. It asks for more
// while check refuses what it has, since mail folds long words, until a line is empty.
func readSecret(cmd *cobra.Command, name string, check func(string) error) (string, error) {
	terminal, _ := cmd.InOrStdin().(*os.File)
	if !cli.IsTerminal(terminal) {
		raw, err := readInput(cmd, cmd.InOrStdin())
		if err == nil {
			raw, err = text.Decode(raw)
		}
		return string(raw), err
	}
	restore, err := stopEcho(int(terminal.Fd()))
	if err != nil {
		return "", err
	}
	defer restore()
	fmt.Fprintf(cmd.ErrOrStderr(), "Paste the %s, and press Enter. It will not be shown: ", name)
	var secret string
	for line := make([]byte, maxInput); ; {
		n, err := cli.Interruptible(cmd.Context(), terminal).Read(line) // a terminal gives a line at a time
		fmt.Fprintln(cmd.ErrOrStderr())
		if err != nil && err != io.EOF {
			return "", err
		}
		secret += string(line[:n])
		problem := check(secret)
		if problem == nil || strings.TrimSpace(string(line[:n])) == "" || len(secret) > maxInput {
			return secret, nil
		}
		if check(string(line[:n])) == nil {
			return string(line[:n]), nil
		}
		fmt.Fprintf(cmd.ErrOrStderr(), "So far, %v. Paste it again, or the rest of it, or press Enter to stop: ", problem)
	}
}

// stopEcho differs from term.ReadPassword in that an interrupt can undo it.
func stopEcho(fd int) (restore func(), _ error) {
	before, err := unix.IoctlGetTermios(fd, unix.TCGETS)
	if err != nil {
		return nil, err
	}
	silent := *before
	silent.Lflag &^= unix.ECHO
	return func() { _ = unix.IoctlSetTermios(fd, unix.TCSETS, before) }, unix.IoctlSetTermios(fd, unix.TCSETS, &silent)
}
