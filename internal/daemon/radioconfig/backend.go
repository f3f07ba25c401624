// Package radioconfig turns the configuration's radio block into a radio. Each kind
// of radio has a file here, which registers it.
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

	"github.com/v2vauth/obud/internal/format/capture"
	"github.com/v2vauth/obud/radio"
)

// settings is one kind's decoded block. It is plain data, with no functions or
// source ranges, so that reflect.DeepEqual tells whether a reload changed it.
type settings interface {
	open(log hclog.Logger) (radio.Radio, error)

	// check says what would keep the radio from working now. It is quick, changes
	// nothing, and gives the same answer while a daemon has the radio open.
	check() error
}

var kinds = map[string]func(*block) settings{}

// register adds a kind, from an init function. decode must ask for every
// attribute that the kind has, whatever the others hold.
func register(kind string, decode func(*block) settings) { kinds[kind] = decode }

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

// Equal reports whether two blocks describe the same radio, however they are laid out.
func (s Spec) Equal(other Spec) bool { return reflect.DeepEqual(s, other) }

var errNoRadio = errors.New(`no radio is configured; add a block such as radio "udp" {}`)

// Open starts the radio.
func (s Spec) Open(log hclog.Logger) (radio.Radio, error) {
	if s.settings == nil {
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
	if s.settings == nil {
		return errNoRadio
	}
	if s.pcap != "" {
		return errors.Join(s.settings.check(), capture.CheckPath(s.pcap))
	}
	return s.settings.check()
}
