// Package pilot runs a small simulated fleet with the troubles of a real one, for
// `aad demo`. Its cars are real daemons, and the authority learns of them as it
// would of any: nothing is written into its database.
package pilot

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/tool/sim"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/radio/loopback"
)

// The vehicles that have a part to play.
const (
	Dead      = "bus-07"  // enrolled, and never heard from again
	Cloned    = "taxi-03" // a second unit runs on a copy of its keystore
	Copied    = "van-05"  // a thief forges with a copy of its keystore
	Liar      = "taxi-06" // it sends false warnings and speeds
	RadioDown = "van-02"
	retired   = "bus-12"
)

var (
	kinds = []struct {
		name string
		size int
	}{{"bus", 12}, {"taxi", 10}, {"van", 8}}
	depots     = []string{"harbour", "north", "airport"}
	unenrolled = []string{"van-08", "taxi-10"}
	platoon    = []string{"bus-01", "bus-02", "bus-03"}
	watchful   = []string{"bus-08", "bus-11", "taxi-01", "taxi-05", "van-04"} // in the forger's range
	roamers    = []string{"bus-09", "taxi-08", "van-06", "bus-10", "taxi-09"} // in and out of coverage
)

// interval stands for the minutes that a daemon lets pass before it reports a forgery or tells of its drops.
const interval = 2 * time.Second

// radioRange is in metres. The forger works at twice that from the rest of the fleet.
const radioRange = 500

// A Pilot is the fleet and its authority. Its methods are for one goroutine to call.
type Pilot struct {
	fleet    *sim.Fleet
	cars     map[string]*sim.Vehicle // those that run
	outsider *loopback.Radio         // has no keys of its own
	forger   *loopback.Radio
	twin     *sim.Vehicle // the clone, until the authority has noticed it
	died     time.Time
	heard    []byte // a frame from the air, for the outsider to abuse
}

// Start makes the fleet in a temporary directory, which Close removes.
func Start(ctx context.Context, progress func(done, total int)) (*Pilot, error) {
	dir, err := os.MkdirTemp("", "aad-demo-")
	if err != nil {
		return nil, err
	}
	params := pseudonym.DefaultParams()
	params.Window, params.Threshold = 2*time.Hour, pseudonym.DefaultThreshold
	fleet, err := sim.New(ctx, sim.Config{Dir: dir, Params: params, ReportInterval: interval, Medium: loopback.Config{Range: radioRange}})
	if err != nil {
		return nil, errors.Join(err, os.RemoveAll(dir))
	}
	p := &Pilot{fleet: fleet, cars: map[string]*sim.Vehicle{}, outsider: fleet.Air.Attach(), forger: fleet.Air.Attach()}
	if err := p.setUp(ctx, progress); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

// Authority returns the fleet's authority, which is serving its cars.
func (p *Pilot) Authority() *authority.Service { return p.fleet.Authority }

// Dir is the authority's directory, for aad's other commands.
func (p *Pilot) Dir() string { return p.fleet.AuthorityDir() }

// Close stops everything, and removes the files.
func (p *Pilot) Close() error {
	return errors.Join(p.outsider.Close(), p.forger.Close(), p.fleet.Close(), os.RemoveAll(p.fleet.Dir))
}

func (p *Pilot) setUp(ctx context.Context, progress func(done, total int)) error {
	tickets, err := p.importFleet(ctx)
	if err != nil {
		return err
	}
	if err := p.bury(ctx, tickets[slices.IndexFunc(tickets, func(t authority.Ticket) bool { return t.Name == Dead })]); err != nil {
		return err
	}
	for i, ticket := range tickets {
		progress(i+1, len(tickets))
		if ticket.Name == Dead || slices.Contains(unenrolled, ticket.Name) {
			continue
		}
		if p.cars[ticket.Name], err = p.enrol(ctx, ticket); err != nil {
			return err
		}
	}
	p.cars[RadioDown].Radio.SetProblem("its cable is out")
	p.forger.Move(2*radioRange, 0)
	for _, name := range watchful {
		p.cars[name].Radio.Move(2*radioRange, 0)
	}
	if err := p.clone(p.cars[Cloned]); err != nil {
		return err
	}
	if err := p.cars[retired].Stop(); err != nil {
		return err
	}
	delete(p.cars, retired)
	if _, err := p.Authority().Actions().Retire(ctx, retired, "sold"); err != nil {
		return err
	}
	for _, name := range platoon {
		request := client.ClusterRequest{Name: "airport-shuttle", ClusterTerms: client.ClusterTerms{Founders: len(platoon)}}
		if _, err := p.cars[name].App.FormCluster(ctx, request); err != nil {
			return err
		}
	}
	return nil
}

func (p *Pilot) importFleet(ctx context.Context) (tickets []authority.Ticket, _ error) {
	csv := []byte("name,depot\n")
	for _, kind := range kinds {
		for i := range kind.size {
			csv = fmt.Appendf(csv, "%s-%02d,%s\n", kind.name, i+1, depots[i%len(depots)])
		}
	}
	sheet, err := authority.ParseSheet(csv, "name")
	if err == nil {
		_, err = p.Authority().Import(ctx, sheet, authority.ImportOptions{}, authority.Delivery{Save: func(t []authority.Ticket) error { tickets = t; return nil }})
	}
	return tickets, err
}

func (p *Pilot) enrol(ctx context.Context, ticket authority.Ticket) (*sim.Vehicle, error) {
	v := p.fleet.NewVehicle(ticket.Name)
	v.Settings.HealthInterval = interval
	if err := v.Start(); err != nil {
		return nil, err
	}
	return v, v.Enroll(ctx, ticket)
}

// bury enrols a vehicle and stops it for good. Restarting the authority spares the
// wait for it to notice.
func (p *Pilot) bury(ctx context.Context, ticket authority.Ticket) error {
	v, err := p.enrol(ctx, ticket)
	if err != nil {
		return err
	}
	for end := time.Now().Add(5 * time.Second); time.Now().Before(end) && ctx.Err() == nil; time.Sleep(50 * time.Millisecond) {
		if known, err := p.Authority().Fleet().Vehicle(ctx, v.Name); err != nil || known.Online {
			break
		}
	}
	if err := errors.Join(v.Stop(), p.fleet.StopAuthority()); err != nil {
		return err
	}
	p.died = time.Now()
	return p.fleet.StartAuthority(ctx)
}

// clone starts a second unit on a copy of v's keystore.
func (p *Pilot) clone(v *sim.Vehicle) error {
	twin := p.fleet.NewVehicle(v.Name + "-copy")
	p.twin = twin
	if err := v.Stop(); err != nil {
		return err
	}
	if err := os.CopyFS(twin.Keystore, os.DirFS(v.Keystore)); err != nil {
		return err
	}
	return errors.Join(v.Start(), twin.Start())
}
