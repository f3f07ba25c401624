package timesource

import (
	"slices"

	"github.com/v2vauth/obud/clock"
)

// Names lists the configured sources.
func (c *Config) Names() (names []clock.Source) {
	for _, s := range c.sources() {
		names = append(names, s.name())
	}
	return names
}

// Equal reports whether two blocks describe the same sources, wherever in a file
// they are written.
func (c *Config) Equal(other *Config) bool {
	return slices.EqualFunc(c.sources(), other.sources(), func(a, b source) bool {
		switch a := a.(type) {
		case *GNSS:
			b, ok := b.(*GNSS)
			return ok && a.Device == b.Device && a.Baud == b.Baud && a.MaxDelay == b.MaxDelay
		case *GPSD:
			b, ok := b.(*GPSD)
			return ok && a.Address == b.Address && a.MaxDelay == b.MaxDelay
		}
		return a.name() == b.name()
	})
}
