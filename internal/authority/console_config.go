package authority

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"strings"
)

// ConsoleConfig is the console's settings. docs/console.md describes each.
type ConsoleConfig struct {
	Listen    string // empty for no console
	Cert, Key string // PEM files; empty for plain HTTP
	Hosts     []string
}

// addSettings adds the console's keys to a configuration's.
func (c *ConsoleConfig) addSettings(settings map[string]setting, dir string) {
	path := func(dst *string) setting {
		return decoded(func(s string) error {
			if *dst = s; s != "" && !filepath.IsAbs(s) {
				*dst = filepath.Join(dir, s)
			}
			return nil
		})
	}
	settings["console_cert"], settings["console_key"] = path(&c.Cert), path(&c.Key)
	settings["console_listen"] = decoded(func(s string) error {
		if c.Listen = s; s == "" {
			return nil
		}
		return checkListen(s)
	})
	settings["console_hosts"] = decoded(func(hosts []string) error {
		c.Hosts = hosts
		for _, host := range hosts {
			if _, err := netip.ParseAddr(host); err != nil && (host == "" || strings.ContainsAny(host, ":/* ")) {
				return fmt.Errorf(`%q is not a host's name; write one such as "fleet.example.org", with no scheme or port`, host)
			}
		}
		return nil
	})
}

// Check refuses settings that would send operators' secrets across a network in the clear.
func (c ConsoleConfig) Check() error {
	host, _, _ := net.SplitHostPort(c.Listen)
	switch {
	case (c.Cert == "") != (c.Key == ""):
		return errors.New("console_cert and console_key go together; set both")
	case c.Listen != "" && c.Cert == "" && host != "localhost" && !net.ParseIP(host).IsLoopback():
		return fmt.Errorf(`the console needs TLS to listen on %q; set console_cert and console_key, or listen on loopback, such as "127.0.0.1:7449"`, c.Listen)
	}
	return nil
}
