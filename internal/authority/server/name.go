package server

import "github.com/v2vauth/obud/internal/uplink"

// naming makes a poll's answer carry the vehicle's name, on each new connection and
// after a rename.
func naming(poll func(*call) ([]byte, error)) func(*call) ([]byte, error) {
	return func(c *call) ([]byte, error) {
		page, err := poll(c)
		if err == nil && c.vehicle.Name != c.conn.named {
			c.conn.named = c.vehicle.Name
			uplink.SetName(c.answer, c.vehicle.Name)
		}
		return page, err
	}
}
