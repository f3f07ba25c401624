package timesource

import (
	"cmp"
	"fmt"
	"net"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/hashicorp/hcl/v2"

	"github.com/v2vauth/obud/internal/text"
)

const (
	defaultGPSD = "127.0.0.1:2947"

	// A receiver reports each second after it has begun and before the next one,
	// so its report is from 0 to 1 s late.
	defaultDelay = time.Second
	leastDelay   = 10 * time.Millisecond
	mostDelay    = 10 * time.Second
)

// Config is the daemon's clock block, for gohcl. Its methods accept nil, which
// like an empty block means the kernel clock alone.
type Config struct {
	Kernel *bool `hcl:"kernel,optional"`
	GNSS   *GNSS `hcl:"gnss,block"`
	GPSD   *GPSD `hcl:"gpsd,block"`
}

// GNSS is a receiver on a serial port.
type GNSS struct {
	Device   string `hcl:"device"`
	Baud     int    `hcl:"baud,optional"` // 0 finds the speed
	MaxDelay string `hcl:"max_delay,optional"`

	DeviceRange   hcl.Range `hcl:"device,attr_value_range"`
	BaudRange     hcl.Range `hcl:"baud,attr_value_range"`
	MaxDelayRange hcl.Range `hcl:"max_delay,attr_value_range"`
}

// GPSD is a receiver behind gpsd.
type GPSD struct {
	Address  string `hcl:"address,optional"`
	MaxDelay string `hcl:"max_delay,optional"`

	AddressRange  hcl.Range `hcl:"address,attr_value_range"`
	MaxDelayRange hcl.Range `hcl:"max_delay,attr_value_range"`
}

// Validate checks the values. It does not look at the machine: see Check.
func (c *Config) Validate() hcl.Diagnostics {
	if c == nil {
		return nil
	}
	var diags hcl.Diagnostics
	check := func(key string, at hcl.Range, err error) {
		if err != nil {
			diags = append(diags, &hcl.Diagnostic{Severity: hcl.DiagError, Summary: "Invalid " + key, Detail: err.Error() + ".", Subject: &at})
		}
	}
	if g := c.GNSS; g != nil {
		if !filepath.IsAbs(g.Device) {
			check("device", g.DeviceRange, fmt.Errorf("%q is not an absolute path; name the receiver's serial port, such as \"/dev/ttyACM0\"", g.Device))
		}
		check("baud", g.BaudRange, checkBaud(g.Baud))
		_, err := parseDelay(g.MaxDelay)
		check("max_delay", g.MaxDelayRange, err)
	}
	if g := c.GPSD; g != nil {
		_, err := g.address()
		check("address", g.AddressRange, err)
		_, err = parseDelay(g.MaxDelay)
		check("max_delay", g.MaxDelayRange, err)
	}
	return diags
}

func parseDelay(s string) (time.Duration, error) {
	if s == "" {
		return defaultDelay, nil
	}
	d, err := text.ParseDuration(s)
	if err != nil || d < leastDelay || d > mostDelay {
		return 0, fmt.Errorf("%q is not a duration from %v to %v; write one such as \"500ms\"", s, leastDelay, mostDelay)
	}
	return d, nil
}

// address adds gpsd's port to a bare host.
func (g *GPSD) address() (string, error) {
	address := cmp.Or(g.Address, defaultGPSD)
	if bare := strings.Trim(address, "[]"); !strings.Contains(address, ":") || net.ParseIP(bare) != nil {
		_, port, _ := net.SplitHostPort(defaultGPSD)
		address = net.JoinHostPort(bare, port)
	}
	host, port, err := net.SplitHostPort(address)
	if n, _ := strconv.Atoi(port); err != nil || host == "" || strings.ContainsAny(host, "/ ") || n < 1 || n > 65535 {
		return "", fmt.Errorf("%q is not a host and port; write one such as %q", g.Address, defaultGPSD)
	}
	return address, nil
}
