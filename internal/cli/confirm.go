package cli

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
)

// Attended reports whether a person can be asked: all three of the command's streams
// are a terminal, and it is not in the background there.
func Attended(cmd *cobra.Command) bool {
	in, _ := cmd.InOrStdin().(*os.File)
	if !IsTerminal(in) || !IsTerminal(cmd.OutOrStdout()) || !IsTerminal(cmd.ErrOrStderr()) {
		return false
	}
	foreground, err := unix.IoctlGetUint32(int(in.Fd()), unix.TIOCGPGRP)
	return err != nil || int(foreground) == unix.Getpgrp() // a terminal that is not this session's stops no reader
}

// Confirm asks a question, and returns an error unless the answer is yes.
func Confirm(cmd *cobra.Command, question string) error {
	fmt.Fprintf(cmd.ErrOrStderr(), "%s [y/N] ", question)
	answer, err := bufio.NewReader(io.LimitReader(Interruptible(cmd.Context(), cmd.InOrStdin()), 4096)).ReadString('\n')
	if err != nil {
		fmt.Fprintln(cmd.ErrOrStderr())
	} else if answer = strings.ToLower(strings.TrimSpace(answer)); answer == "y" || answer == "yes" {
		return nil
	}
	return errors.New("nothing has changed; answer y to go on, or use --yes")
}
