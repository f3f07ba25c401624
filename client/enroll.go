package client

import (
	"context"
	"time"
)

// An EnrollRequest redeems a one-time enrolment token.
type EnrollRequest struct {
	Token string `json:"token"`
	// Replace gives up an enrolment that the authority has not revoked.
	Replace bool `json:"replace,omitempty"`
}

// An Enrolment is the result of an EnrollRequest.
type Enrolment struct {
	Vehicle    string    `json:"vehicle"`
	Generation uint32    `json:"generation"`
	Profile    string    `json:"profile"`
	Until      time.Time `json:"credentials_until,omitzero"`
	// Downloading says that the unit works, and the daemon is fetching the rest of its window.
	Downloading bool `json:"downloading,omitzero"`
	// Warning says what could not be fetched yet. The daemon keeps trying.
	Warning string `json:"warning,omitempty"`
}

// Enroll enrols the running daemon. Only root and the daemon's own user may.
func (c *Client) Enroll(ctx context.Context, r EnrollRequest) (Enrolment, error) {
	return post[Enrolment](ctx, c, "/v1/enroll", r)
}
