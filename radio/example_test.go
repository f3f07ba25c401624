package radio_test

import (
	"fmt"
	"log"

	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/loopback"
	"github.com/v2vauth/obud/wsmp"
)

// Every kind of radio is used in this way; only its opening differs.
func Example() {
	medium := loopback.New(loopback.Config{})
	var a, b radio.Radio = medium.Attach(), medium.Attach()
	defer a.Close()
	defer b.Close()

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
	m, err := wsmp.Decode(buf[:got.Len])
	fmt.Println(m.PSID, err, b.Status().Up)
	// Output: 0x20 <nil> true
}
