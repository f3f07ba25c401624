package bsm

import (
	"fmt"
	"strings"
)

// Core holds a message's core fields in ordinary units. A field is nil or empty if the
// sender marked it unavailable, if it is out of range, or if a PSM has no such field.
type Core struct {
	Type    Type     `json:"type"`
	ID      ID       `json:"id"`
	Count   uint8    `json:"count"`
	Second  *float64 `json:"second,omitempty"` // of the minute
	Lat     *float64 `json:"lat,omitempty"`    // degrees
	Long    *float64 `json:"long,omitempty"`
	Elev    *float64 `json:"elev_m,omitempty"`
	Speed   *float64 `json:"speed_mps,omitempty"`
	Heading *float64 `json:"heading_deg,omitempty"` // clockwise from north

	// The ellipse of the position's error.
	SemiMajor   *float64 `json:"semi_major_m,omitempty"`
	SemiMinor   *float64 `json:"semi_minor_m,omitempty"`
	Orientation *float64 `json:"orientation_deg,omitempty"`

	Transmission string   `json:"transmission,omitempty"` // neutral, park, forward or reverse
	Steering     *float64 `json:"steering_deg,omitempty"`
	AccelLong    *float64 `json:"accel_long_mps2,omitempty"`
	AccelLat     *float64 `json:"accel_lat_mps2,omitempty"`
	AccelVert    *float64 `json:"accel_vert_g,omitempty"`
	YawRate      *float64 `json:"yaw_rate_dps,omitempty"`
	Braking      *bool    `json:"braking,omitempty"`  // on any wheel
	Traction     string   `json:"traction,omitempty"` // off, on or engaged
	ABS          string   `json:"abs,omitempty"`
	Stability    string   `json:"stability,omitempty"`
	BrakeBoost   string   `json:"brake_boost,omitempty"` // off or on
	AuxBrakes    string   `json:"aux_brakes,omitempty"`
	Width        *float64 `json:"width_m,omitempty"`
	Length       *float64 `json:"length_m,omitempty"`
}

// Parse returns the core fields of a payload, or nil unless it is exactly one BSM or PSM.
func Parse(payload []byte) *Core {
	m, ok := Find(payload)
	if !ok || m.Trailing {
		return nil
	}
	return m.Core()
}

// Core reads the message's core fields.
func (m Message) Core() *Core {
	r := &reader{m.body, m.countAt}
	c := &Core{Type: m.Type, Count: uint8(r.uint(countBits)), ID: m.ID()}
	r.at += idBits
	if m.Type == BSM {
		c.readBSM(r)
	} else {
		c.Second = second.read(&reader{m.body, m.countAt - second.bits})
		c.readPSM(r)
	}
	return c
}

// A quantity is sent as its distance from base. It is known from low to high, and its
// unit is times/per, which is kept as a fraction so that results print without noise.
type quantity struct {
	bits            int
	base, low, high int64
	times, per      float64
}

var (
	second      = quantity{16, 0, 0, 60999, 1, 1000}
	latitude    = quantity{31, -900000000, -900000000, 900000000, 1, 1e7}
	longitude   = quantity{32, -1799999999, -1799999999, 1800000000, 1, 1e7}
	elevation   = quantity{16, -4096, -4095, 61439, 1, 10}
	semiAxis    = quantity{8, 0, 0, 254, 1, 20}
	orientation = quantity{16, 0, 0, 65534, 360, 65535}
	speed       = quantity{13, 0, 0, 8190, 1, 50}
	heading     = quantity{15, 0, 0, 28799, 1, 80}
	steering    = quantity{8, -126, -126, 126, 3, 2}
	accel       = quantity{12, -2000, -2000, 2000, 1, 100}
	accelVert   = quantity{8, -127, -126, 127, 1, 50}
	yawRate     = quantity{16, -32767, -32767, 32767, 1, 100}
	width       = quantity{10, 0, 1, 1023, 1, 100}
	length      = quantity{12, 0, 1, 4095, 1, 100}
)

func (q quantity) read(r *reader) *float64 {
	v := q.base + r.uint(q.bits)
	if v < q.low || v > q.high || r.at > 8*len(r.b) {
		return nil
	}
	return new(float64(v) * q.times / q.per)
}

func (c *Core) readBSM(r *reader) {
	c.Second, c.Lat, c.Long, c.Elev = second.read(r), latitude.read(r), longitude.read(r), elevation.read(r)
	c.SemiMajor, c.SemiMinor, c.Orientation = semiAxis.read(r), semiAxis.read(r), orientation.read(r)
	c.Transmission = [8]string{"neutral", "park", "forward", "reverse"}[r.uint(3)]
	c.Speed, c.Heading, c.Steering = speed.read(r), heading.read(r), steering.read(r)
	c.AccelLong, c.AccelLat, c.AccelVert, c.YawRate = accel.read(r), accel.read(r), accelVert.read(r), yawRate.read(r)
	if unavailable, wheels := r.uint(1), r.uint(4); unavailable == 0 {
		c.Braking = new(wheels != 0)
	}
	assist, aid := [4]string{1: "off", 2: "on", 3: "engaged"}, [4]string{1: "off", 2: "on"}
	c.Traction, c.ABS, c.Stability = assist[r.uint(2)], assist[r.uint(2)], assist[r.uint(2)]
	c.BrakeBoost, c.AuxBrakes = aid[r.uint(2)], aid[r.uint(2)]
	c.Width, c.Length = width.read(r), length.read(r)
}

func (c *Core) readPSM(r *reader) {
	extended, hasElev, regional := r.uint(1), r.uint(1), r.uint(1)
	c.Lat, c.Long = latitude.read(r), longitude.read(r)
	if hasElev == 1 {
		c.Elev = elevation.read(r)
	}
	if extended == 1 || regional == 1 {
		return // the position goes on, for a length that only a full decoder can tell
	}
	c.SemiMajor, c.SemiMinor, c.Orientation = semiAxis.read(r), semiAxis.read(r), orientation.read(r)
	c.Speed, c.Heading = speed.read(r), heading.read(r)
}

// String gives the main fields on one line, and leaves out those that are not known:
//
//	BSM id 31325442 count 7, second 12.300, at 41.2345678,-105.1234567, 13.20 m/s, heading 271.3, braking, 4.80 x 1.90 m
func (c *Core) String() string {
	parts := []string{fmt.Sprintf("%s id %v count %d", c.Type, c.ID, c.Count)}
	add := func(format string, values ...*float64) {
		var known []any
		for _, v := range values {
			if v == nil {
				return
			}
			known = append(known, *v)
		}
		parts = append(parts, fmt.Sprintf(format, known...))
	}
	add("second %.3f", c.Second)
	add("at %.7f,%.7f", c.Lat, c.Long)
	add("%.2f m/s", c.Speed)
	add("heading %.1f", c.Heading)
	if c.Braking != nil && *c.Braking {
		add("braking")
	}
	add("%.2f x %.2f m", c.Length, c.Width)
	return strings.Join(parts, ", ")
}
