package ocb_test

import (
	"fmt"
	"log"

	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/dsrc"
	"github.com/v2vauth/obud/radio/ocb"
)

// This prints what a card hears on the channel that `iw dev wlan1 ocb join` chose.
func Example() {
	r, err := ocb.Open(dsrc.Config{Interface: "wlan1", Preset: true, RateKbps: 6000})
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
