package cli

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/internal/cli/logqueue"
	"github.com/v2vauth/obud/internal/text"
)

const daemonMark = "daemon"

// stopTimeout, with the log's last second, is within the TimeoutStopSec of obud.service.
const stopTimeout = 8 * time.Second

// Daemon marks the command that runs a daemon. Under Main, its standard error is
// then a logqueue.Queue, and it ends soon after SIGTERM even if a part is stuck.
func Daemon(cmd *cobra.Command) *cobra.Command {
	cmd.Annotations = map[string]string{daemonMark: ""}
	return cmd
}

func isDaemon(root *cobra.Command) bool {
	cmd, _, _ := root.Find(os.Args[1:]) // Execute reports the error
	_, marked := cmd.Annotations[daemonMark]
	return marked
}

func runDaemon(ctx context.Context, root *cobra.Command) int {
	// Unless SIGPIPE is caught, Go ends the process when the log's reader has gone. It
	// is not ignored, since the commands that a radio runs would inherit that.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	signal.Ignore(syscall.SIGTTOU) // which stops a background process that writes to its terminal
	log := logqueue.New(text.Escaping(root.ErrOrStderr()))
	defer log.Close()
	root.SetErr(log)

	status := make(chan int, 2)
	go func() { status <- run(ctx, root) }()
	context.AfterFunc(ctx, func() {
		time.Sleep(stopTimeout)
		fmt.Fprintf(log, "%s: still not stopped %v after the signal, so exiting now; look for a disk or device that hangs\n", root.Name(), stopTimeout)
		status <- 1
	})
	return <-status
}

// Reloads catches SIGHUP for the rest of the process's life, so that it kills
// neither a daemon's start nor its stop.
func Reloads() <-chan os.Signal {
	reload := make(chan os.Signal, 1)
	signal.Notify(reload, syscall.SIGHUP)
	return reload
}
