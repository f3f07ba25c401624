package server

import (
	"net"
	"net/netip"
	"testing"
	"time"
)

func TestLimiterIsBounded(t *testing.T) {
	var l limiter[int]
	for key := range maxBuckets + 100 {
		if l.take(key, 1, 1, time.Second) != 0 {
			t.Fatalf("newcomer %d was refused", key)
		}
	}
	if len(l.buckets) != maxBuckets {
		t.Errorf("%d buckets", len(l.buckets))
	}
}

func TestNetwork(t *testing.T) {
	for address, want := range map[string]string{
		"192.0.2.7:1": "192.0.2.7/32", "[::ffff:192.0.2.7]:2": "192.0.2.7/32", "[2001:db8:1:2:3::9%eth0]:3": "2001:db8:1:2::/64",
	} {
		if got := network(net.TCPAddrFromAddrPort(netip.MustParseAddrPort(address))); got.String() != want {
			t.Errorf("%s is in %s", address, got)
		}
	}
}
