package ethernet_test

import (
	"fmt"
	"log"

	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/ethernet"
)

// This prints the WSMs on a cable.
func Example() {
	r, err := ethernet.Open(ethernet.Config{Interface: "eth0"})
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
