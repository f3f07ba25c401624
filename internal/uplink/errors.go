package uplink

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/v2vauth/obud/internal/text"
)

// Error is the authority's refusal of a request. Compare it with errors.Is,
// which looks at the code alone.
type Error struct {
	Status     int           `json:"-"`
	Code       string        `json:"code"`
	Message    string        `json:"message"`
	RetryAfter time.Duration `json:"-"` // how long to wait before retrying; zero if not given
}

// The refusals.
var (
	ErrBadRequest   = &Error{Status: 400, Code: "bad_request", Message: "the authority cannot read the request"}
	ErrUnknownKey   = &Error{Status: 403, Code: "unknown_key", Message: "the authority does not know this vehicle; enrol it with a new enrolment token"}
	ErrRevoked      = &Error{Status: 403, Code: "revoked", Message: "this vehicle is revoked; the operator can give it a new enrolment token with `aad vehicle rejoin`"}
	ErrTokenUnknown = &Error{Status: 403, Code: "token_unknown", Message: "the authority does not know this enrolment token, or has replaced it; the operator can issue another with `aad vehicle token`"}
	ErrTokenExpired = &Error{Status: 403, Code: "token_expired", Message: "this enrolment token has expired; the operator can issue another with `aad vehicle token`"}
	ErrNotFound     = &Error{Status: 404, Code: "not_found", Message: "the authority has no such route; it may need an upgrade"}
	ErrTokenUsed    = &Error{Status: 409, Code: "token_used", Message: "another unit has already used this enrolment token; if that is a surprise, the operator should revoke the vehicle and rejoin it"}
	ErrKeyInUse     = &Error{Status: 409, Code: "key_in_use", Message: "this unit's key is already enrolled; each enrolment token needs a new key"}
	ErrTooLarge     = &Error{Status: 413, Code: "too_large", Message: "the request is too large"}
	ErrRateLimited  = &Error{Status: 429, Code: "rate_limited", Message: "too many requests to the authority; try again later"}
	ErrUnavailable  = &Error{Status: 503, Code: "unavailable", Message: "the authority cannot serve the request now; its log says why"}
)

// ErrUnreachable means that no address gave an answer. The error that wraps it
// also wraps what went wrong at each.
var ErrUnreachable = errors.New("cannot reach the authority")

// ErrCut is wrapped, with ErrUnreachable, when a connection was made and then broke.
var ErrCut = errors.New("the connection was cut")

const maxRetryAfter = time.Hour

func (e *Error) Error() string { return text.Safe(e.Message) }

// Is matches any Error with the same code.
func (e *Error) Is(target error) bool {
	other, ok := target.(*Error)
	return ok && other.Code == e.Code
}

// Saying returns a copy of e with another message.
func (e Error) Saying(format string, args ...any) *Error {
	e.Message = fmt.Sprintf(format, args...)
	return &e
}

// After returns a copy of e that asks the vehicle to wait d before it retries.
func (e Error) After(d time.Duration) *Error {
	e.RetryAfter = d
	return &e
}

// Write sends e as the response.
func (e *Error) Write(w http.ResponseWriter) {
	if e.RetryAfter > 0 {
		w.Header().Set("Retry-After", strconv.FormatInt(int64((e.RetryAfter+time.Second-1)/time.Second), 10))
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(e.Status)
	_ = json.NewEncoder(w).Encode(e) // fails only if the vehicle has gone
}

// RetryAfter returns how long the authority asked the vehicle to wait before it retries, or zero.
func RetryAfter(err error) time.Duration {
	if refusal, ok := errors.AsType[*Error](err); ok {
		return refusal.RetryAfter
	}
	return 0
}

func parseError(status int, retryAfter string, body []byte) *Error {
	var e Error
	if json.Unmarshal(body, &e) != nil || e.Code == "" || e.Message == "" {
		e = Error{Code: "unexpected", Message: fmt.Sprintf("the authority answered with HTTP status %d", status)}
	}
	e.Status = status
	if seconds, err := strconv.ParseUint(retryAfter, 10, 32); err == nil {
		e.RetryAfter = min(time.Duration(seconds)*time.Second, maxRetryAfter)
	}
	return &e
}
