package service

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/clock"
	"github.com/v2vauth/obud/internal/daemon"
	"github.com/v2vauth/obud/internal/daemon/config"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/keystore"
)

// Enroll redeems a token into the configured keystore: directly, or through the
// daemon if that has the keystore open. progress, which may be nil, gets a total of
// zero until the download of credentials begins.
func Enroll(ctx context.Context, cfg config.Config, r client.EnrollRequest, progress func(done, total int)) (client.Enrolment, error) {
	if _, err := uplink.ParseToken(r.Token); err != nil {
		return client.Enrolment{}, err
	}
	store, err := keystore.Open(cfg.Keystore)
	if errors.Is(err, keystore.ErrLocked) {
		running := client.New(cfg.Socket)
		defer running.Close()
		enrolment, callErr := enrolThrough(ctx, running, r, progress)
		if _, refused := errors.AsType[*client.Error](callErr); callErr != nil && !refused {
			callErr = fmt.Errorf("%w (%w)", err, callErr)
		}
		return enrolment, callErr
	}
	if err != nil {
		return client.Enrolment{}, err
	}
	defer store.Close()
	if err := store.Unlock(ctx, cfg.Sealers()); err != nil {
		return client.Enrolment{}, err
	}
	if err := store.Convert(ctx, nil); err != nil {
		return client.Enrolment{}, fmt.Errorf("%w; the enrolment token is not used", err)
	}
	daemon, err := daemon.New(daemon.Options{Store: store, Clock: clock.New(clock.Config{}), Log: hclog.NewNullLogger(), Settings: cfg.Settings})
	if err != nil {
		return client.Enrolment{}, err
	}
	defer daemon.Close()
	return daemon.Enroll(ctx, r, progress)
}

// enrolThrough reads the progress of a daemon's enrolment from its status.
func enrolThrough(ctx context.Context, running *client.Client, r client.EnrollRequest, progress func(done, total int)) (client.Enrolment, error) {
	var watcher sync.WaitGroup
	defer watcher.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	watcher.Go(func() {
		for progress != nil && ctx.Err() == nil {
			select {
			case <-time.After(500 * time.Millisecond):
				if s, err := running.Status(ctx); err == nil && s.Credentials.Downloading {
					progress(s.Credentials.Periods, s.Credentials.Wanted)
				} else {
					progress(0, 0)
				}
			case <-ctx.Done():
			}
		}
	})
	return running.Enroll(ctx, r)
}
