package radioconfig

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/v2vauth/obud/internal/text"
	"github.com/v2vauth/obud/radio/pc5"
)

func decodePC5(b *block) pc5.Config {
	b.require("interface", `"rmnet_data1"`)
	c := pc5.Config{
		Interface:      "any",
		SourcePort:     uint16(b.number("source_port", 2550, 1, 65535)),
		ReceivePort:    uint16(b.number("receive_port", 9000, 1, 65535)),
		StartCommand:   command(b, "start_command"),
		RotateCommand:  command(b, "rotate_command"),
		LoadFile:       b.path("load_file"),
		CommandTimeout: parsed(b, "command_timeout", 10*time.Second, parseCommandTimeout),
	}
	setValid(b, "interface", &c, func(c *pc5.Config) { c.Interface = b.text("interface", "") })
	setValid(b, "destination", &c, func(c *pc5.Config) { c.Destination = parsed(b, "destination", netip.AddrPort{}, parseAddrPort) })
	return c
}

func command(b *block, name string) []string {
	const want = `a list of the program and its arguments, as in ["/usr/local/bin/v2x-flows", "start"]; no shell reads it`
	argv := get[[]string](b, name, nil, want)
	if len(argv) == 0 {
		return nil
	}
	// Only a full path may hold a space; otherwise this is a command line in one item.
	if argv[0] == "" || !strings.HasPrefix(argv[0], "/") && strings.ContainsAny(argv[0], " \t") {
		b.fail(name, errors.New("it must be "+want))
	}
	return argv
}

func parseCommandTimeout(s string) (time.Duration, error) {
	d, err := text.ParseDuration(s)
	if err != nil || d <= 0 || d > 5*time.Minute {
		return 0, fmt.Errorf(`%q is not a time of up to five minutes with its unit, such as "10s"`, s)
	}
	return d, nil
}
