package daemon

import (
	"context"
	"runtime"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/clock"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/radio/loopback"
)

func TestAliveTellsAStuckReceivePathFromASilentRadio(t *testing.T) {
	store, err := keystore.Open(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer store.Close()
	air := loopback.New(loopback.Config{})
	d, err := New(Options{Store: store, Radio: air.Attach(), Clock: clock.New(clock.Config{}), Log: hclog.NewNullLogger()})
	if err != nil {
		t.Fatal(err)
	}
	ctx, stop := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- d.Run(ctx) }()
	<-d.Started()
	for range 3 {
		if err := d.Alive(); err != nil {
			t.Fatalf("on a silent radio: %v", err)
		}
	}

	d.receiving.Lock()
	if err := air.Attach().Send([]byte{3}, 0); err != nil {
		t.Fatal(err)
	}
	for err = nil; err == nil; err = d.Alive() {
		runtime.Gosched()
	}
	if !strings.Contains(err.Error(), "receive path") {
		t.Errorf("got %v", err)
	}
	d.receiving.Unlock()
	stop()
	if err := <-done; err != nil || d.Alive() != nil {
		t.Errorf("after it came free: %v, %v", err, d.Alive())
	}
}
