package uplink

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"time"
)

// A unit tells its authority how it is. docs/fleet.md says what, and when.
const (
	PathHealth = "/v1/health"

	// HealthSize is the length of every Health that a unit sends, so that the length
	// says nothing of what its radio has heard.
	HealthSize = 768
	// MaxHealth is the most that an authority takes, which leaves room for later units.
	MaxHealth = 4096

	maxWarnings = 32
	maxReasons  = 32
	maxCount    = 1<<40 - 1
)

var (
	healthCode    = regexp.MustCompile(`^[a-z0-9][a-z0-9_.-]{0,31}$`)
	healthVersion = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.+~:-]{0,63}$`)
)

// Health is what a unit tells of itself. It has codes and counts, and no free text,
// which could name a place, a payload or a neighbour. An empty State withdraws what
// the unit has told.
type Health struct {
	Run              Mark              `json:"run,omitzero"`
	Version          string            `json:"version,omitempty"`
	State            string            `json:"state,omitempty"`
	Warnings         []string          `json:"warnings,omitempty"` // their kinds
	Radio            string            `json:"radio,omitempty"`    // its kind
	Clock            string            `json:"clock,omitempty"`    // its state
	CredentialsUntil time.Time         `json:"credentials_until,omitzero"`
	Drops            map[string]uint64 `json:"drops,omitempty"`     // by reason, during Run
	Addresses        AddressTag        `json:"addresses,omitempty"` // the authority's list that the unit has stored
}

func (h Health) check() error {
	switch {
	case len(h.Warnings) > maxWarnings || len(h.Drops) > maxReasons:
		return fmt.Errorf("more than %d warnings or %d reasons", maxWarnings, maxReasons)
	case h.Version != "" && !healthVersion.MatchString(h.Version):
		return fmt.Errorf("%.80q is not a version", h.Version)
	case !h.CredentialsUntil.IsZero() && (h.CredentialsUntil.Unix() < 0 || h.CredentialsUntil.Year() > 9000):
		return errors.New("credentials_until is out of range")
	}
	optional := slices.DeleteFunc([]string{h.State, h.Radio, h.Clock}, func(s string) bool { return s == "" })
	for _, code := range slices.Concat(optional, h.Warnings, slices.Collect(maps.Keys(h.Drops))) {
		if !healthCode.MatchString(code) {
			return fmt.Errorf("%.80q is not a code", code)
		}
	}
	for reason, n := range h.Drops {
		if n > maxCount {
			return fmt.Errorf("the count of %s is above %d", reason, uint64(maxCount))
		}
	}
	return nil
}

// MarshalBinary returns HealthSize bytes. It leaves out a version that no authority
// would take, and the last warnings if they do not all fit.
func (h Health) MarshalBinary() ([]byte, error) {
	if !healthVersion.MatchString(h.Version) {
		h.Version = ""
	}
	h.Warnings, h.CredentialsUntil = h.Warnings[:min(len(h.Warnings), maxWarnings)], h.CredentialsUntil.UTC().Truncate(time.Second)
	if err := h.check(); err != nil {
		return nil, err
	}
	for {
		b, err := json.Marshal(h)
		switch {
		case err != nil:
			return nil, err
		case len(b) <= HealthSize:
			return append(b, bytes.Repeat([]byte{' '}, HealthSize-len(b))...), nil
		case len(h.Warnings) == 0:
			return nil, fmt.Errorf("the counts take more than %d bytes", HealthSize)
		}
		h.Warnings = h.Warnings[:len(h.Warnings)-1]
	}
}

// UnmarshalBinary ignores fields that it does not know, and sorts the warnings.
func (h *Health) UnmarshalBinary(b []byte) error {
	var read Health
	if len(b) > MaxHealth || json.Unmarshal(b, &read) != nil {
		return errMalformed
	}
	if err := read.check(); err != nil {
		return err
	}
	slices.Sort(read.Warnings)
	read.Warnings, read.CredentialsUntil = slices.Compact(read.Warnings), read.CredentialsUntil.UTC()
	*h = read
	return nil
}

// Tell sends the unit's health. An older authority answers ErrNotFound.
func (c *Client) Tell(ctx context.Context, h Health) error {
	body, err := h.MarshalBinary()
	if err != nil {
		return err
	}
	return c.call(ctx, request{method: http.MethodPost, target: PathHealth, body: body})
}
