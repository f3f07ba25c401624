package monitor_test

import (
	"fmt"
	"log"

	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/dsrc"
	"github.com/v2vauth/obud/radio/monitor"
)

// This prints what an ath9k card hears on channel 180.
func Example() {
	r, err := monitor.Open(dsrc.Config{Interface: "wlan1", Channel: 180, PowerDBm: 20, RateKbps: 6000})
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
