// Package config reads the daemon's configuration file. docs/configuration.md
// describes it.
package config

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"strings"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/gohcl"
	"github.com/hashicorp/hcl/v2/hclsyntax"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/daemon"
	"github.com/v2vauth/obud/internal/daemon/forwarddoor"
	"github.com/v2vauth/obud/internal/daemon/keysource"
	"github.com/v2vauth/obud/internal/daemon/radioconfig"
	"github.com/v2vauth/obud/internal/daemon/timesource"
	"github.com/v2vauth/obud/internal/text"
	"github.com/v2vauth/obud/internal/uplink"
)

// DefaultPath is where the packages put the file.
const DefaultPath = "/etc/obud/obud.hcl"

const (
	maxFileSize    = 256 << 10
	maxSocketPath  = 107 // the kernel's
	maxRelayBudget = 50_000
	minRelayBudget = 50
)

// Config is a valid configuration.
type Config struct {
	Keystore    string
	Socket      string
	SocketGroup string
	LogLevel    hclog.Level
	LogJSON     bool
	daemon.Settings
	Radio radioconfig.Spec
	Clock *timesource.Config

	MetricsListen    string              // "" for none
	ImmediateForward *forwarddoor.Config // nil for none

	// Key is where the keystore's key is to be, and OldKey where it may still be. Each is nil for none.
	Key, OldKey *keysource.Config
}

// Default returns what holds where the file is silent. It has no radio.
func Default() Config {
	return Config{Keystore: "/var/lib/obud", Socket: client.DefaultSocket, LogLevel: hclog.Info, Settings: daemon.DefaultSettings()}
}

// Logger returns a logger with the configured level and format.
func (c Config) Logger(w io.Writer) hclog.Logger {
	return hclog.New(&hclog.LoggerOptions{Name: "obud", Output: w, Level: c.LogLevel, JSONFormat: c.LogJSON})
}

// Load reads a file. An error lists each fault with its line and its fix.
func Load(path string) (Config, error) {
	source, err := text.ReadFile(path, maxFileSize)
	if errors.Is(err, fs.ErrNotExist) {
		return Config{}, fmt.Errorf("%w; name the configuration with --config (configs/ has examples)", err)
	} else if err != nil {
		return Config{}, err
	}
	return parse(source, path)
}

// A reader takes the settings out of a file's top level.
type reader struct {
	Config
	dir   string
	diags hcl.Diagnostics
}

// attributes are the top-level settings. Each returns what is wrong with its value.
var attributes = map[string]func(r *reader, e hcl.Expression) error{
	"keystore": func(r *reader, e hcl.Expression) (err error) {
		r.Keystore, err = r.path(e)
		return err
	},
	"socket": func(r *reader, e hcl.Expression) (err error) {
		if r.Socket, err = r.path(e); err == nil && len(r.Socket) > maxSocketPath {
			err = fmt.Errorf("the path comes to %d bytes, and a socket's can have %d; choose a shorter one", len(r.Socket), maxSocketPath)
		}
		return err
	},
	"socket_group": func(r *reader, e hcl.Expression) error {
		return decode(e, &r.SocketGroup, "a group's name in double quotes")
	},
	"authority": func(r *reader, e hcl.Expression) error {
		var one string
		if decode(e, &one, "") == nil {
			r.Authority = []string{one}
		} else if err := decode(e, &r.Authority, `a list of addresses, as in ["aa.example.org:7447"]`); err != nil {
			return err
		}
		return uplink.CheckAddresses(r.Authority)
	},
	"log_level": func(r *reader, e hcl.Expression) error {
		level, err := choice(e, "debug", "info", "warn", "error")
		r.LogLevel = hclog.LevelFromString(level)
		return err
	},
	"log_format": func(r *reader, e hcl.Expression) error {
		format, err := choice(e, "text", "json")
		r.LogJSON = format == "json"
		return err
	},
	"metrics_listen": func(r *reader, e hcl.Expression) (err error) {
		r.MetricsListen, err = listenAddress(e)
		return err
	},
	"auto_report": func(r *reader, e hcl.Expression) error { return decode(e, &r.AutoReport, "true or false") },
	"tell_health": func(r *reader, e hcl.Expression) error { return decode(e, &r.TellHealth, "true or false") },
	"bsm_ids": func(r *reader, e hcl.Expression) error {
		ids, err := choice(e, "keep", "rotate")
		r.RotateBSMIDs = ids == "rotate"
		return err
	},
	"max_window": func(r *reader, e hcl.Expression) error {
		var typed string
		err := decode(e, &typed, "")
		if err == nil {
			r.MaxWindow, err = text.ParseDuration(typed)
		}
		if err != nil || r.MaxWindow < time.Hour {
			return errors.New(`it must be a time of at least an hour in double quotes, such as "12h" or "2d"; leave it out for the fleet's whole window`)
		}
		return nil
	},
	"relay_budget": func(r *reader, e hcl.Expression) error {
		if err := decode(e, &r.RelayBudget, ""); err != nil || r.RelayBudget != 0 && (r.RelayBudget < minRelayBudget || r.RelayBudget > maxRelayBudget) {
			return fmt.Errorf("it must be a number of bytes a second from %d to %d, or 0 for no relaying", minRelayBudget, maxRelayBudget)
		}
		return nil
	},
}

// blocks are the top-level blocks. Each may appear once.
var blocks = map[string]struct {
	labels []string
	read   func(r *reader, b *hcl.Block) hcl.Diagnostics
}{
	"radio": {[]string{"kind"}, func(r *reader, b *hcl.Block) (diags hcl.Diagnostics) {
		r.Radio, diags = radioconfig.Decode(b)
		return diags
	}},
	"immediate_forward": {nil, func(r *reader, b *hcl.Block) (diags hcl.Diagnostics) {
		r.ImmediateForward, diags = forwarddoor.Decode(b.Body)
		return diags
	}},
	"congestion": {nil, (*reader).congestion},
	"keystore_key": {[]string{"kind"}, func(r *reader, b *hcl.Block) (diags hcl.Diagnostics) {
		r.Key, diags = keysource.Decode(b, r.path)
		return diags
	}},
	"old_keystore_key": {[]string{"kind"}, func(r *reader, b *hcl.Block) (diags hcl.Diagnostics) {
		r.OldKey, diags = keysource.Decode(b, r.path)
		return diags
	}},
	"clock": {nil, func(r *reader, b *hcl.Block) hcl.Diagnostics {
		r.Clock = new(timesource.Config)
		if diags := gohcl.DecodeBody(b.Body, nil, r.Clock); diags.HasErrors() {
			return diags
		}
		return r.Clock.Validate()
	}},
}

func parse(source []byte, path string) (Config, error) {
	if diags := checkNesting(source, path); diags.HasErrors() {
		return Config{}, describe(diags, source)
	}
	file, diags := hclsyntax.ParseConfig(source, path, hcl.InitialPos)
	if diags.HasErrors() {
		return Config{}, describe(diags[:1], source) // the rest follow from the first
	}
	var schema hcl.BodySchema
	for name := range attributes {
		schema.Attributes = append(schema.Attributes, hcl.AttributeSchema{Name: name})
	}
	for name, block := range blocks {
		schema.Blocks = append(schema.Blocks, hcl.BlockHeaderSchema{Type: name, LabelNames: block.labels})
	}
	r := reader{Config: Default(), dir: filepath.Dir(path)}
	var content *hcl.BodyContent
	content, r.diags = file.Body.Content(&schema)
	misshapen := r.diags.HasErrors()

	for name, attr := range content.Attributes {
		if err := attributes[name](&r, attr.Expr); err != nil {
			r.fail(attr.Expr.Range(), fmt.Sprintf("Invalid %q", name), err.Error()+".")
		}
	}
	seen := map[string]*hcl.Block{}
	for _, b := range content.Blocks {
		if first := seen[b.Type]; first != nil {
			r.fail(b.DefRange, fmt.Sprintf("Second %s block", b.Type), fmt.Sprintf("There is one on line %d; keep only one.", first.DefRange.Start.Line))
			continue
		}
		seen[b.Type] = b
		r.diags = append(r.diags, blocks[b.Type].read(&r, b)...)
	}
	if seen["radio"] == nil && !misshapen {
		r.fail(file.Body.MissingItemRange(), "No radio", `Add a block such as radio "udp" {}. The kinds are `+strings.Join(radioconfig.Kinds(), ", ")+".")
	}
	if r.diags.HasErrors() {
		return Config{}, describe(r.diags, source)
	}
	return r.Config, nil
}

func (r *reader) fail(at hcl.Range, summary, detail string) {
	r.diags = append(r.diags, &hcl.Diagnostic{Severity: hcl.DiagError, Subject: &at, Summary: summary, Detail: detail})
}

// path resolves a relative path from the file's directory.
func (r *reader) path(e hcl.Expression) (path string, _ error) {
	switch err := decode(e, &path, ""); {
	case err != nil || path == "" || strings.ContainsRune(path, 0):
		return "", errors.New("it must be a path in double quotes")
	case strings.HasPrefix(path, "~"):
		return "", errors.New("a leading ~ is not expanded; write the whole path")
	case filepath.IsAbs(path):
		return path, nil
	}
	return filepath.Join(r.dir, path), nil
}

func decode[T any](e hcl.Expression, into *T, want string) error {
	if gohcl.DecodeExpression(e, nil, into).HasErrors() {
		return fmt.Errorf("it must be %s", want)
	}
	return nil
}

func choice(e hcl.Expression, options ...string) (string, error) {
	var word string
	if decode(e, &word, "") == nil {
		for _, option := range options {
			if strings.EqualFold(word, option) {
				return option, nil
			}
		}
	}
	return "", fmt.Errorf(`it must be one of "%s"`, strings.Join(options, `", "`))
}
