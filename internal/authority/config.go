package authority

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/gohcl"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/hashicorp/hcl/v2/hclwrite"
	"github.com/zclconf/go-cty/cty"

	"github.com/v2vauth/obud/internal/authority/server"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/text"
	"github.com/v2vauth/obud/internal/uplink"
)

// DefaultListen is where an authority listens unless told otherwise.
const DefaultListen = "127.0.0.1:7447"

const (
	directoryVersion = 1
	maxConfigSize    = 64 << 10
)

// Config is an authority's settings. docs/authority.md describes each.
type Config struct {
	Addresses     []string // what goes into tokens, and units learn
	Listen        string
	MetricsListen string // empty for none
	Database      string // a PostgreSQL URL, or empty for SQLite; may hold a password
	LogLevel      hclog.Level
	TokenLifetime time.Duration
	SilentAfter   time.Duration // out of contact for this long, a vehicle needs attention
	MinVersion    string        // below which a unit is outdated; empty means this build's
	Console       ConsoleConfig
	server.Limits
}

func defaultConfig() Config {
	return Config{
		Listen: DefaultListen, LogLevel: hclog.Info, TokenLifetime: 30 * 24 * time.Hour, SilentAfter: 72 * time.Hour,
		Limits: server.Limits{
			MaxConnections: 20_000, MaxPending: 4096, MaxVehicleConnections: 8,
			AddressRate: 100, VehicleRate: 10, ReportRate: 10,
			MaxReports: 500_000, MaxReporterReports: 1000, ReportLifetime: 90 * 24 * time.Hour, MaxAuditTraces: 2_000_000,
		},
	}
}

const configTemplate = `# aad's settings; see docs/authority.md. SIGHUP reloads all but listen,
# metrics_listen, database and the console's.
version = 1

# Where vehicles reach the authority, one address for each replica. Enrolment tokens carry these,
# and enrolled units learn them.
addresses = []

# Where aad listens. ":7447" means every interface.
listen = ""

# A PostgreSQL URL, or "" for SQLite in this directory.
database = ""

# Where to serve /metrics and /healthz, with no authentication, such as "127.0.0.1:7448".
metrics_listen = ""

# Where to serve the operators' web console; see docs/console.md.
# console_listen = "127.0.0.1:7449"

log_level = "info"
`

type setting func(hcl.Expression) error

// decoded makes a setting of a function that takes its value.
func decoded[T any](set func(T) error) setting {
	return func(expr hcl.Expression) error {
		var value T
		if diags := gohcl.DecodeExpression(expr, nil, &value); diags.HasErrors() {
			return errors.New(diags[0].Detail + " (Text goes in double quotes, and a list in square brackets.)")
		}
		return set(value)
	}
}

func count(dst *int) setting {
	return decoded(func(n int) error {
		*dst = n
		if n < 1 || n > 100_000_000 {
			return errors.New("must be from 1 to 100000000")
		}
		return nil
	})
}

func duration(dst *time.Duration) setting {
	return decoded(func(s string) (err error) {
		if *dst, err = text.ParseDuration(s); err != nil || *dst <= 0 {
			return errors.New(`must be a positive duration with its unit, such as "30d" or "12h"`)
		}
		return nil
	})
}

func (c *Config) settings() map[string]setting {
	return map[string]setting{
		"version":        decoded(func(int) error { return nil }), // checkVersion has seen it
		"addresses":      decoded(func(a []string) error { c.Addresses = a; return uplink.CheckAddresses(a) }),
		"listen":         decoded(func(s string) error { c.Listen = s; return checkListen(s) }),
		"database":       decoded(func(s string) error { c.Database = s; return checkDatabase(s) }),
		"metrics_listen": decoded(func(s string) error { c.MetricsListen = s; return checkListen(cmp.Or(s, DefaultListen)) }),
		"log_level": decoded(func(s string) error {
			if c.LogLevel = hclog.LevelFromString(s); c.LogLevel == hclog.NoLevel {
				return errors.New("must be debug, info, warn or error")
			}
			return nil
		}),
		"min_version": decoded(func(s string) error {
			if c.MinVersion = s; s != "" && store.Rank(s) == 0 {
				return errors.New(`must be a version such as "1.2.0"`)
			}
			return nil
		}),
		"silent_after":            duration(&c.SilentAfter),
		"token_lifetime":          duration(&c.TokenLifetime),
		"max_connections":         count(&c.MaxConnections),
		"max_pending":             count(&c.MaxPending),
		"max_vehicle_connections": count(&c.MaxVehicleConnections),
		"address_rate":            count(&c.AddressRate),
		"vehicle_rate":            count(&c.VehicleRate),
		"report_rate":             count(&c.ReportRate),
		"max_reports":             count(&c.MaxReports),
		"max_reporter_reports":    count(&c.MaxReporterReports),
		"report_lifetime":         duration(&c.ReportLifetime),
		"max_audit_traces":        count(&c.MaxAuditTraces),
	}
}

func checkListen(address string) error {
	_, port, err := net.SplitHostPort(address)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil {
		return fmt.Errorf("cannot listen on %q; write host:port, such as 127.0.0.1:7447, or :7447 for every interface", address)
	}
	return nil
}

func checkDatabase(url string) error {
	if url != "" && !strings.HasPrefix(url, "postgres://") && !strings.HasPrefix(url, "postgresql://") {
		return errors.New("the database must be a URL that starts with postgres://, or empty for SQLite")
	}
	return nil
}

func readConfig(path string) (Config, error) {
	source, err := text.ReadFile(path, maxConfigSize)
	if err != nil {
		return Config{}, err
	}
	return parseConfig(path, source)
}

func parseConfig(path string, source []byte) (Config, error) {
	file, diags := hclsyntax.ParseConfig(source, path, hcl.InitialPos)
	if diags.HasErrors() {
		return Config{}, diags
	}
	if err := checkVersion(file.Body); err != nil {
		return Config{}, err
	}
	c := defaultConfig()
	settings := c.settings()
	c.Console.addSettings(settings, filepath.Dir(path))
	var schema hcl.BodySchema
	for _, name := range slices.Sorted(maps.Keys(settings)) {
		schema.Attributes = append(schema.Attributes, hcl.AttributeSchema{Name: name, Required: name == "addresses"})
	}
	content, diags := file.Body.Content(&schema)
	if diags.HasErrors() {
		return Config{}, diags
	}
	for _, name := range slices.Sorted(maps.Keys(content.Attributes)) {
		attr := content.Attributes[name]
		if err := settings[name](attr.Expr); err != nil {
			return Config{}, fmt.Errorf("%s:%d: %s: %w", path, attr.Range.Start.Line, name, err)
		}
	}
	return c, nil
}

// checkVersion comes first, so that a newer file is not refused for its new keys.
func checkVersion(body hcl.Body) error {
	content, _, diags := body.PartialContent(&hcl.BodySchema{Attributes: []hcl.AttributeSchema{{Name: "version", Required: true}}})
	if diags.HasErrors() {
		return diags
	}
	attr := content.Attributes["version"]
	var version int
	if diags := gohcl.DecodeExpression(attr.Expr, nil, &version); diags.HasErrors() {
		return diags
	}
	if version != directoryVersion {
		return fmt.Errorf("%s: the directory has version %d, and this build reads version %d; upgrade aad", attr.Range.Filename, version, directoryVersion)
	}
	return nil
}

// editConfig sets keys in a configuration and keeps the rest, comments included.
func editConfig(source []byte, values map[string]cty.Value) ([]byte, error) {
	file, diags := hclwrite.ParseConfig(source, configFile, hcl.InitialPos)
	if diags.HasErrors() {
		return nil, diags
	}
	for name, value := range values {
		file.Body().SetAttributeValue(name, value)
	}
	return file.Bytes(), nil
}

// config returns the configuration file of a new authority.
func (s Setup) config() ([]byte, error) {
	if len(s.Addresses) == 0 {
		s.Addresses = []string{cmp.Or(s.Listen, DefaultListen)}
	}
	if err := uplink.CheckAddresses(s.Addresses); err != nil {
		return nil, fmt.Errorf("%w; give it with --address", err)
	}
	if s.Listen == "" {
		host, port, _ := net.SplitHostPort(s.Addresses[0])
		if !net.ParseIP(host).IsLoopback() {
			host = "127.0.0.1"
		}
		s.Listen = net.JoinHostPort(host, port)
	}
	if err := errors.Join(checkListen(s.Listen), checkDatabase(s.Database), checkListen(cmp.Or(s.MetricsListen, DefaultListen))); err != nil {
		return nil, err
	}
	var addresses []cty.Value
	for _, a := range s.Addresses {
		addresses = append(addresses, cty.StringVal(a))
	}
	return editConfig([]byte(configTemplate), map[string]cty.Value{
		"addresses": cty.ListVal(addresses), "listen": cty.StringVal(s.Listen),
		"metrics_listen": cty.StringVal(s.MetricsListen), "database": cty.StringVal(s.Database),
	})
}
