package dsrc_test

import (
	"fmt"

	"github.com/v2vauth/obud/radio/dsrc"
)

func ExampleConfig_Validate() {
	c := dsrc.Config{Interface: "wlan1", Channel: 36, PowerDBm: 20, RateKbps: 6000}
	fmt.Println(c.Validate())
	c.Channel = 180
	fmt.Println(c.Validate())
	// Output:
	// channel 36 is outside the ITS band; choose from 172 to 184
	// <nil>
}
