package udp_test

import (
	"fmt"
	"log"
	"net/netip"

	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/udp"
	"github.com/v2vauth/obud/wsmp"
)

// Radios that share a group hear each other, in one process or in several.
func Example() {
	config := udp.Config{Group: netip.MustParseAddrPort("127.255.255.255:29876")}
	a, err := udp.Open(config)
	if err != nil {
		log.Fatal(err)
	}
	defer a.Close()
	b, err := udp.Open(config)
	if err != nil {
		log.Fatal(err)
	}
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
	fmt.Printf("%X\n", buf[:got.Len])
	// Output: 030020050380026869
}
