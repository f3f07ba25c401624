package ethernet_test

import (
	"testing"

	"github.com/v2vauth/obud/internal/testutil/radiotest"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/ethernet"
)

func open(t *testing.T, ns *radiotest.Namespace, c ethernet.Config) (r radio.Radio) {
	t.Helper()
	var err error
	ns.Do(func() { r, err = ethernet.Open(c) })
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { r.Close() })
	return r
}

func TestConformance(t *testing.T) {
	radiotest.Conformance(t, func(t *testing.T) (a, b radio.Radio) {
		here, there := radiotest.NewNamespace(t), radiotest.NewNamespace(t)
		here.Veth("v0", there, "v1")
		return open(t, here, ethernet.Config{Interface: "v0"}), open(t, there, ethernet.Config{Interface: "v1"})
	})
}
