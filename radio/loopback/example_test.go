package loopback_test

import (
	"fmt"
	"log"

	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/loopback"
	"github.com/v2vauth/obud/wsmp"
)

// With a range, signal strength falls with distance.
func Example() {
	medium := loopback.New(loopback.Config{Range: 300})
	a, b := medium.Attach(), medium.Attach()
	b.Move(100, 0)

	wsm, err := wsmp.AppendUnsecured(nil, 0x20, []byte("hi"))
	if err != nil {
		log.Fatal(err)
	}
	if err := a.Send(wsm, 7); err != nil {
		log.Fatal(err)
	}
	buf := make([]byte, radio.MaxWSM)
	got, err := b.Receive(buf)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(got.Len, "bytes at", got.RSSI, "dBm")
	// Output: 9 bytes at -68 dBm
}
