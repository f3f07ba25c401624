package main

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log"
	"net"
	"path/filepath"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/v2vauth/obud/internal/uplink"
)

// A caller is a vehicle as the authority sees it: one key and its connection.
type caller struct {
	*uplink.Client
	secret uplink.Secret
	next   uint64 // the first period that it lacks
}

type countedConn struct {
	net.Conn
	bytes *atomic.Int64
}

func (c countedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.bytes.Add(int64(n))
	return n, err
}

func (c countedConn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	c.bytes.Add(int64(n))
	return n, err
}

// A meter measures what calls cost the authority.
type meter struct {
	*lab
	fleet *fleet
	bytes atomic.Int64 // of TLS, without TCP's headers
}

func (m *meter) newCaller(encoded string) (*caller, error) {
	token, err := uplink.ParseToken(encoded)
	if err != nil {
		return nil, err
	}
	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	c, err := uplink.NewClient(uplink.Config{
		Addresses: token.Addresses, Authority: token.Authority, Key: key,
		Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := new(net.Dialer).DialContext(ctx, network, address)
			return countedConn{conn, &m.bytes}, err
		},
	})
	return &caller{Client: c, secret: token.Secret}, err
}

// measure records what work cost, shared among so many vehicles.
func (m *meter) measure(what string, vehicles int, work func() error) (cpu time.Duration, bytes int64, _ error) {
	before, err := m.fleet.authority.usage()
	if err != nil {
		return 0, 0, err
	}
	m.bytes.Store(0)
	if err := work(); err != nil {
		return 0, 0, fmt.Errorf("%s: %w", what, err)
	}
	after, err := m.fleet.authority.usage()
	cpu, bytes = (after.cpu-before.cpu)/time.Duration(vehicles), m.bytes.Load()/int64(vehicles)
	m.costs = append(m.costs, fmt.Sprintf("| %s | %s | %s |", what, milliseconds(cpu), grouped(bytes)))
	log.Print(m.costs[len(m.costs)-1])
	return cpu, bytes, err
}

// each makes one call for every caller, a few at a time.
func each(callers []*caller, call func(*caller) error) func() error {
	return func() error {
		var group errgroup.Group
		group.SetLimit(4)
		for _, c := range callers {
			group.Go(func() error { return call(c) })
		}
		return group.Wait()
	}
}

// fetch gets up to count more periods, and reports whether the window is full.
func (c *caller) fetch(ctx context.Context, count int) (full bool, _ error) {
	page, err := c.Credentials(ctx, c.next, count)
	if err == nil && len(page.Items) == 0 {
		err = errors.New("the authority sent no credentials")
	}
	c.next = page.First + uint64(len(page.Items))
	return c.next > page.Horizon, err
}

func authorityCosts(ctx context.Context, l *lab) error {
	vehicles, windows := l.size.vehicles, l.size.windows
	f, err := l.newFleet(ctx)
	defer f.close()
	if err != nil {
		return err
	}
	tokens, err := f.add(ctx, vehicles)
	if err != nil {
		return err
	}
	m := &meter{lab: l, fleet: f}
	callers := make([]*caller, vehicles)
	for i, token := range tokens {
		if callers[i], err = m.newCaller(token); err != nil {
			return err
		}
		defer callers[i].Close()
	}
	empty, err := f.authority.usage()
	if err != nil {
		return err
	}

	for _, step := range []struct {
		what string
		call func(*caller) error
	}{
		{"Enrolment, without credentials", func(c *caller) error {
			if _, err := c.Enroll(ctx, c.secret); err != nil {
				return err
			}
			_, err := c.Identity(ctx)
			return err
		}},
		{"An hour's credentials", func(c *caller) error { _, err := c.fetch(ctx, 12); return err }},
		{"Setting the clock, in four exchanges", func(c *caller) (err error) {
			for i := 0; i < 4 && err == nil; i++ {
				_, err = c.Time(ctx, func() time.Duration { return 0 })
			}
			return err
		}},
		{"A blacklist poll that finds nothing", func(c *caller) error {
			_, err := c.Blacklist(ctx, uplink.Cursor{}, time.Millisecond)
			return err
		}},
	} {
		if _, _, err := m.measure(step.what, vehicles, each(callers, step.call)); err != nil {
			return err
		}
	}
	if err := m.longPolls(ctx, callers[1:], empty); err != nil {
		return err
	}

	cpu, bytes, err := m.measure("A whole 7-day window", windows, each(callers[1:1+windows], func(c *caller) (err error) {
		c.next = 0
		for full := false; !full && err == nil; {
			full, err = c.fetch(ctx, uplink.MaxCredentials)
		}
		return err
	}))
	if err == nil {
		l.check("The authority provisions a 7-day window", fmt.Sprintf("%.2f s of CPU, %s on the wire", cpu.Seconds(), megabytes(bytes)),
			"under 0.5 s", cpu < time.Second/2)
	}
	return err
}

// longPolls has every caller wait for the blacklist, and then revokes car1.
func (m *meter) longPolls(ctx context.Context, callers []*caller, empty usage) error {
	var polls errgroup.Group
	for _, c := range callers {
		polls.Go(func() error {
			delta, err := c.Blacklist(ctx, uplink.Cursor{}, time.Minute)
			if err == nil && len(delta.Entries) != 1 {
				err = fmt.Errorf("a poll ended with %d entries, and not 1", len(delta.Entries))
			}
			return err
		})
	}
	if err := pause(ctx, 3*time.Second); err != nil {
		return err
	}
	waiting, err := m.fleet.authority.usage()
	if err != nil {
		return err
	}
	m.note(fmt.Sprintf("The authority's resident memory, with %s vehicles in a long poll", grouped(len(callers))),
		fmt.Sprintf("%s, and %d kB for each", megabytes(empty.resident), (waiting.resident-empty.resident)/int64(len(callers))/1000))

	_, _, err = m.measure("Passing on one revocation", len(callers), func() error {
		if _, err := command(ctx, "", m.fleet.aad, "vehicle", "revoke", "car1", "--dir", filepath.Join(m.fleet.dir, "aa")); err != nil {
			return err
		}
		return polls.Wait()
	})
	return err
}
