package cohda_test

import (
	"fmt"
	"log"

	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/cohda"
	"github.com/v2vauth/obud/radio/dsrc"
)

// This runs on a Cohda unit, and prints what its radio B hears on channel 180.
func Example() {
	r, err := cohda.Open(cohda.Config{
		Config: dsrc.Config{Interface: "cw-llc0", Channel: 180, PowerDBm: 20, RateKbps: 6000},
		RadioB: true,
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
		fmt.Printf("%X at %d dBm\n", buf[:got.Len], got.RSSI)
	}
}
