package main

import (
	"context"
	"fmt"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/sync/errgroup"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/authority/console"
	"github.com/v2vauth/obud/internal/cli/port"
)

// withConsole calls run, and meanwhile serves the console if the settings ask for one.
// The console is wired in here, and not in package authority, which obud links for its demo.
func withConsole(ctx context.Context, s *authority.Service, log hclog.Logger, run func(context.Context) error) error {
	config := s.Config().Console
	if config.Listen == "" {
		return run(ctx)
	}
	c, err := console.New(s, console.Options{ConsoleConfig: config, Log: log})
	if err != nil {
		return err
	}
	defer c.Close()
	l, err := port.Listen(config.Listen)
	if err != nil {
		return fmt.Errorf("%w; check that no other aad is running, or change console_listen in aad.hcl", err)
	}
	l.Announce(log, "serving the console")
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return c.Serve(ctx, l) })
	group.Go(func() error { return run(ctx) })
	return group.Wait()
}
