// Package bench times sealing and verifying beside ECDSA P-256, on one core.
package bench

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"time"

	"github.com/v2vauth/obud/internal/arith/symmetric"
	"github.com/v2vauth/obud/pseudonym"
)

// What is measured.
const (
	PayloadSize      = 200
	Neighbours       = 250 // each sends one frame in every tick
	BlacklistEntries = 10_000
)

// A Result holds one profile's costs for one frame, and the baselines of the same run.
type Result struct {
	Profile     string `json:"profile"`
	Protocol    int    `json:"protocol"`
	Threshold   int    `json:"threshold,omitempty"`
	Assembly    bool   `json:"assembly"` // whether obud's own was in use
	Seal        int64  `json:"seal_ns"`
	Verify      int64  `json:"verify_ns"`
	ECDSASign   int64  `json:"ecdsa_sign_ns"`
	ECDSAVerify int64  `json:"ecdsa_verify_ns"`
	Overhead    int    `json:"overhead_bytes"`

	Drop            int64   `json:"drop_ns"`             // of a frame made with no keys
	VerifyCold      int64   `json:"verify_cold_ns"`      // of a sender's first frame in a period
	VerifyBlacklist int64   `json:"verify_blacklist_ns"` // with BlacklistEntries entries
	VerifyAllocs    float64 `json:"verify_allocs"`

	OpenSSLSign   int64 `json:"openssl_sign_ns,omitempty"`
	OpenSSLVerify int64 `json:"openssl_verify_ns,omitempty"`
}

// Fleets returns the default parameters of every profile, in each of some versions.
func Fleets(versions []int, threshold int) (fleets []pseudonym.Params, _ error) {
	for _, version := range slices.Compact(slices.Sorted(slices.Values(versions))) {
		p, err := pseudonym.DefaultParams().WithVersion(version, threshold)
		if err != nil {
			return nil, err
		}
		for _, p.Profile = range pseudonym.Profiles() {
			fleets = append(fleets, p)
		}
	}
	return fleets, nil
}

// Run measures the fleets for about as long as it is told, after setting up,
// and fails if any frame or signature gets the wrong verdict.
//
// It works in rounds, each of which does a few milliseconds of every operation,
// so that a busy or throttled machine slows them all alike.
func Run(ctx context.Context, fleets []pseudonym.Params, duration time.Duration) ([]Result, error) {
	runtime.LockOSThread() // a timer reads this thread's CPU time
	defer runtime.UnlockOSThread()

	baseline, err := newSigner()
	if err != nil {
		return nil, err
	}
	roads := make([]*road, len(fleets))
	for i, p := range fleets {
		if roads[i], err = newRoad(p); err != nil {
			return nil, fmt.Errorf("set up %s: %w", p.Profile, err)
		}
	}

	for round, start := 0, time.Now(); round == 0 || round < maxRounds && time.Since(start) < duration; round++ {
		for _, r := range roads {
			if err := ctx.Err(); err != nil {
				return nil, err
			}
			if err := baseline.round(); err != nil {
				return nil, err
			}
			if err := r.round(); err != nil {
				return nil, fmt.Errorf("%s: %w", r.params.Profile, err)
			}
		}
	}

	results := make([]Result, len(roads))
	for i, r := range roads {
		results[i] = Result{
			Profile:         r.params.Profile.String(),
			Protocol:        r.params.Version(),
			Threshold:       r.params.Threshold,
			Assembly:        symmetric.HasAssembly(),
			Seal:            r.seal.result(),
			Verify:          r.verify.result(),
			ECDSASign:       baseline.sign.result(),
			ECDSAVerify:     baseline.verify.result(),
			Overhead:        r.params.Overhead(),
			Drop:            r.drop.result(),
			VerifyCold:      r.verifyCold.result(),
			VerifyBlacklist: r.verifyListed.result(),
			VerifyAllocs:    r.allocsPerVerify(),
		}
	}
	return results, nil
}
