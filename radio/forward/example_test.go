package forward_test

import (
	"fmt"
	"log"
	"net/netip"

	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/forward"
)

// This prints the BSMs that a unit forwards, bare, to port 5398. Each is a whole WSM again.
func Example() {
	r, err := forward.Open(forward.Config{
		Address: netip.MustParseAddrPort("192.168.88.40:1516"), Send: forward.Payload, Channel: "183", MaxWSM: 1400,
		Receive: forward.Payload, Listen: []forward.Port{{Addr: netip.MustParseAddrPort("0.0.0.0:5398"), PSID: 0x20}},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer r.Close()
	buf := make([]byte, radio.MaxWSM)
	for {
		got, err := r.Receive(buf)
		if err != nil {
			return // closed
		}
		fmt.Printf("%X\n", buf[:got.Len])
	}
}
