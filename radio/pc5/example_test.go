package pc5_test

import (
	"fmt"
	"log"
	"time"

	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/pc5"
)

// This runs on a C-V2X unit, where v2x-flows is your program built on the SDK.
func Example() {
	r, err := pc5.Open(pc5.Config{
		Interface: "rmnet_data16", SourcePort: 2550, ReceivePort: 9000,
		StartCommand:   []string{"/usr/local/bin/v2x-flows", "start"},
		CommandTimeout: 10 * time.Second,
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
