// Package radioconfig turns the configuration's radio block into a radio.
package radioconfig

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/hcl/v2"

	"github.com/v2vauth/obud/internal/format/airtime"
	"github.com/v2vauth/obud/internal/format/capture"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/cohda"
	"github.com/v2vauth/obud/radio/dsrc"
	"github.com/v2vauth/obud/radio/ethernet"
	"github.com/v2vauth/obud/radio/forward"
	"github.com/v2vauth/obud/radio/monitor"
	"github.com/v2vauth/obud/radio/ocb"
	"github.com/v2vauth/obud/radio/pc5"
	"github.com/v2vauth/obud/radio/udp"
)

var kinds = map[string]func(*block) settings{
	"cohda":    kind(decodeCohda, cohda.Config.Check, cohda.Open, func(c *cohda.Config, l hclog.Logger) { c.Log = l }),
	"ethernet": kind(decodeEthernet, ethernet.Config.Check, ethernet.Open, func(c *ethernet.Config, l hclog.Logger) { c.Log = l }),
	"forward":  kind(decodeForward, forward.Config.Check, forward.Open, func(c *forward.Config, l hclog.Logger) { c.Log = l }),
	"monitor":  kind(decodeMonitor, monitor.Check, monitor.Open, func(c *dsrc.Config, l hclog.Logger) { c.Log = l }),
	"ocb":      kind(decodeOCB, ocb.Check, ocb.Open, func(c *dsrc.Config, l hclog.Logger) { c.Log = l }),
	"pc5":      kind(decodePC5, pc5.Config.Check, pc5.Open, func(c *pc5.Config, l hclog.Logger) { c.Log = l }),
	"udp":      kind(decodeUDP, udp.Config.Check, udp.Open, func(c *udp.Config, l hclog.Logger) { c.Log = l }),
}

// settings is one kind's decoded block. reflect.DeepEqual compares two by their meaning.
type settings interface {
	check() error
	open(hclog.Logger) (radio.Radio, error)
}

// A driver is the functions of a radio's package, whose configuration is a C.
type driver[C any] struct {
	check  func(C) error
	open   func(C) (radio.Radio, error)
	setLog func(*C, hclog.Logger)
}

type configured[C any] struct {
	driver *driver[C] // one for each kind, so that equal settings share it
	config C
}

func (c configured[C]) check() error { return c.driver.check(c.config) }

func (c configured[C]) open(log hclog.Logger) (radio.Radio, error) {
	c.driver.setLog(&c.config, log)
	return c.driver.open(c.config)
}

// kind joins a decoder to a driver. decode must ask for every attribute that the
// kind has, whatever the others hold.
func kind[C any](decode func(*block) C, check func(C) error, open func(C) (radio.Radio, error), setLog func(*C, hclog.Logger)) func(*block) settings {
	d := &driver[C]{check, open, setLog}
	return func(b *block) settings { return configured[C]{d, decode(b)} }
}

// Kinds returns the names of the kinds of radio, sorted.
func Kinds() []string { return slices.Sorted(maps.Keys(kinds)) }

// A Spec is a valid description of a radio. Compare two with Equal.
type Spec struct {
	_        [0]func() // == would panic on settings that hold a slice
	kind     string
	settings settings

	pcap      string // "" for no capture
	pcapLimit int64
}

// Decode reads a block `radio "KIND" { ... }`. It does not look at the machine.
func Decode(b *hcl.Block) (Spec, hcl.Diagnostics) {
	var kind string
	where := b.DefRange
	if len(b.Labels) == 1 {
		kind = strings.ToLower(b.Labels[0])
	}
	if len(b.LabelRanges) == 1 {
		where = b.LabelRanges[0]
	}
	decode, ok := kinds[kind]
	if !ok {
		return Spec{}, hcl.Diagnostics{{
			Severity: hcl.DiagError, Subject: &where, Summary: "Unknown kind of radio",
			Detail: fmt.Sprintf("There is no radio %q. %s", kind, suggest(kind, Kinds())),
		}}
	}
	attrs := newBlock(b)
	spec := Spec{kind: kind, settings: decode(attrs)}
	spec.pcap = attrs.path("pcap")
	spec.pcapLimit = int64(attrs.number("pcap_max_mb", 64, 1, 1<<20)) << 20
	if diags := attrs.finish(); diags.HasErrors() {
		return Spec{}, diags
	}
	return spec, nil
}

// Kind returns the block's label, or "" for the zero Spec.
func (s Spec) Kind() string { return s.kind }

// DataRate returns the 802.11p rate at which frames are sent, or airtime.DefaultRate
// for a radio that has no such setting.
func (s Spec) DataRate() airtime.Rate {
	switch c := s.settings.(type) {
	case configured[cohda.Config]:
		return airtime.Rate(c.config.RateKbps / 500)
	case configured[dsrc.Config]:
		if s.kind == "ocb" && c.config.Preset {
			return 3000 / 500 // the kernel's default for broadcasts, and the slowest
		}
		return airtime.Rate(c.config.RateKbps / 500)
	}
	return airtime.DefaultRate
}

// Equal reports whether two blocks describe the same radio, however they are laid out.
func (s Spec) Equal(other Spec) bool { return reflect.DeepEqual(s, other) }

var errNoRadio = errors.New(`no radio is configured; add a block such as radio "udp" {}`)

// Open starts the radio.
func (s Spec) Open(log hclog.Logger) (radio.Radio, error) {
	if s.kind == "" {
		return nil, errNoRadio
	}
	r, err := s.settings.open(log)
	if err != nil {
		return nil, fmt.Errorf("radio %q: %w", s.kind, err)
	}
	if s.pcap == "" {
		return r, nil
	}
	recording, err := capture.Record(r, s.pcap, s.pcapLimit, log)
	if err != nil {
		r.Close()
		return nil, fmt.Errorf("radio %q: pcap: %w", s.kind, err)
	}
	return recording, nil
}

// Check says what would keep the radio from working now, one problem a line, each
// with its fix. It does not disturb a daemon that has the radio open.
func (s Spec) Check() error {
	if s.kind == "" {
		return errNoRadio
	}
	if s.pcap != "" {
		return errors.Join(s.settings.check(), capture.CheckPath(s.pcap))
	}
	return s.settings.check()
}
