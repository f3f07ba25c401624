package authority

import (
	"context"
	"net"
	"sync/atomic"
	"testing"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/pseudonym"
)

// A watchedUplink counts the bytes that leave a vehicle, as its mobile network can.
type watchedUplink struct {
	net.Conn
	sent *atomic.Int64
}

func (c watchedUplink) Write(p []byte) (int, error) {
	c.sent.Add(int64(len(p)))
	return c.Conn.Write(p)
}

func TestAutomaticReportsHaveOneSizeOnTheWire(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		keys, reporter := s.enrol("sender").provision(), s.enrol("reporter")
		sizes, reports := map[int64]bool{}, 0
		for _, payload := range []int{0, 1, 500, 1000, pseudonym.MaxSealed - s.params.Overhead()} {
			for _, reason := range []string{"tags", "false entry", uplink.ReasonOwnHandle} {
				var sent atomic.Int64
				client := testutil.Must(uplink.NewClient(uplink.Config{Addresses: s.Config().Addresses, Authority: s.PublicKey(), Key: reporter.key,
					Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
						conn, err := s.net.Dial(ctx, network, address)
						return watchedUplink{conn, &sent}, err
					}}))
				testutil.Must(client.Identity(s.ctx)) // the handshake
				before := sent.Load()
				testutil.OK(t, client.Report(s.ctx, uplink.Report{PSID: testPSID, Data: s.seal(keys, string(make([]byte, payload))), Reason: reason, Automatic: true}))
				sizes[sent.Load()-before] = true
				reports++
				client.Close()
			}
		}
		if stored := testutil.Must(store.Collect(s.Reports(s.ctx, "sender"))); len(sizes) != 1 || len(stored) != reports {
			t.Errorf("%d reports are stored, and their sizes were %v", len(stored), sizes)
		}
	})
}
