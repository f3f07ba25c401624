package main

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/pseudonym"
)

var loopback = &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}

// A fleet is a running authority and its daemons.
type fleet struct {
	dir              string
	aad, obud, relay string // the programs
	authority        *process
	issuer           *pseudonym.Issuer // the authority's, to stand in for many vehicles
	vehicles         int
	running          []*process
}

// newFleet starts an authority, passing flags to aad init. Close the fleet even
// after an error.
func (l *lab) newFleet(ctx context.Context, flags ...string) (f *fleet, err error) {
	f = &fleet{aad: filepath.Join(l.dir, "aad"), obud: filepath.Join(l.dir, "obud"), relay: filepath.Join(l.dir, "relay")}
	if f.dir, err = os.MkdirTemp(l.dir, ""); err != nil {
		return f, err
	}
	spare, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return f, err
	}
	address, dir := spare.Addr().String(), filepath.Join(f.dir, "aa")
	spare.Close()
	if _, err := command(ctx, "", f.aad, append([]string{"init", "--dir", dir, "--listen", address}, flags...)...); err != nil {
		return f, err
	}
	key, err := os.ReadFile(filepath.Join(dir, "authority.key"))
	if err != nil {
		return f, err
	}
	if f.issuer, err = pseudonym.ParseIssuer(key); err != nil {
		return f, err
	}
	l.params = f.issuer.Params()

	// Here every vehicle comes from one address.
	config, err := os.ReadFile(filepath.Join(dir, "aad.hcl"))
	if err == nil {
		err = os.WriteFile(filepath.Join(dir, "aad.hcl"), append(config, "address_rate = 100000\n"...), 0o600)
	}
	if err == nil {
		f.authority, err = f.start("aad", f.aad, "run", "--dir", dir)
	}
	if err != nil {
		return f, err
	}
	return f, f.authority.await(ctx, func() error {
		conn, err := net.Dial("tcp", address)
		if err == nil {
			conn.Close()
		}
		return err
	})
}

// add adds vehicles, and returns their enrolment tokens.
func (f *fleet) add(ctx context.Context, count int) ([]string, error) {
	var sheet strings.Builder
	sheet.WriteString("name\n")
	for range count {
		f.vehicles++
		fmt.Fprintf(&sheet, "car%d\n", f.vehicles)
	}
	out, err := command(ctx, sheet.String(), f.aad, "vehicle", "import", "-", "--json", "--dir", filepath.Join(f.dir, "aa"))
	if err != nil {
		return nil, err
	}
	tokens, lines := make([]string, count), json.NewDecoder(bytes.NewReader(out))
	for i := range tokens {
		var ticket struct{ Token string }
		if err := lines.Decode(&ticket); err != nil {
			return nil, err
		}
		tokens[i] = ticket.Token
	}
	return tokens, nil
}

// stranger returns a vehicle that the authority could have enrolled.
func (f *fleet) stranger(i int) (v pseudonym.Vehicle, err error) {
	v = pseudonym.Vehicle{Number: uint32(1_000_000 + i), Class: i % f.issuer.Params().Classes}
	rand.Read(v.PID[:])
	v.Held, err = pseudonym.DrawTagSet(rand.Reader)
	return v, err
}

// A unit is a running daemon on the udp radio, with a whole window of credentials.
type unit struct {
	*process
	*client.Client
	socket, keystore string
	radio            *net.UDPAddr
}

// newUnit enrols and starts a daemon that sends to peer, if that is not nil, and
// has a blacklist of so many entries.
func (f *fleet) newUnit(ctx context.Context, peer *net.UDPAddr, entries int) (*unit, error) {
	tokens, err := f.add(ctx, 1)
	if err != nil {
		return nil, err
	}
	spare, err := net.ListenUDP("udp4", loopback)
	if err != nil {
		return nil, err
	}
	defer spare.Close()
	name := fmt.Sprint("car", f.vehicles)
	base := filepath.Join(f.dir, name)
	u := &unit{Client: client.New(base + ".sock"), socket: base + ".sock", keystore: base, radio: spare.LocalAddr().(*net.UDPAddr)}
	if peer == nil {
		peer = u.radio // a radio leaves itself out
	}
	config := fmt.Sprintf("keystore = %q\nsocket = %q\nradio \"udp\" {\n  listen = %q\n  peers = [%q]\n}\n", u.keystore, u.socket, u.radio, peer)
	if err := os.WriteFile(base+".hcl", []byte(config), 0o600); err != nil {
		return nil, err
	}
	if _, err := command(ctx, tokens[0], f.obud, "enroll", "-", "--config", base+".hcl"); err != nil {
		return nil, err
	}
	if err := f.fillBlacklist(u.keystore, entries); err != nil {
		return nil, err
	}

	spare.Close()
	if u.process, err = f.start(name, f.obud, "run", "--config", base+".hcl"); err != nil {
		return nil, err
	}
	p := f.issuer.Params()
	err = u.await(ctx, func() error {
		s, err := u.Status(ctx)
		if err == nil && (s.State != client.Ready || s.Credentials.Periods < int(p.Window/p.Period) || s.Blacklist.Entries != entries) {
			err = fmt.Errorf("it is %s, with %d periods and %d entries", s.State, s.Credentials.Periods, s.Blacklist.Entries)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	// A daemon that has not stopped cleanly before refuses frames for a while.
	return u, pause(ctx, 2*p.Freshness)
}

// fillBlacklist stores entries, signed by the authority, as a daemon stores those
// that it fetches. Enrolling and revoking so many vehicles would take minutes.
func (f *fleet) fillBlacklist(path string, entries int) (err error) {
	store, err := keystore.Open(path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, store.Close()) }()
	unit, err := store.Unit()
	if err != nil {
		return err
	}
	first, last := f.issuer.Params().Live(pseudonym.TickAt(time.Now()))
	all := make([][]byte, entries)
	for i := range all {
		v, err := f.stranger(i)
		if err != nil {
			return err
		}
		entry, err := f.issuer.Revoke(v, first, last)
		if err != nil {
			return err
		}
		all[i], _ = entry.MarshalBinary()
	}
	for page := range slices.Chunk(all, uplink.MaxEntries) {
		record, err := uplink.Blacklist{Entries: page}.MarshalBinary()
		if err != nil {
			return err
		}
		if _, err := unit.Blacklist.Add(record); err != nil {
			return err
		}
	}
	return nil
}
