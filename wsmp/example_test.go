package wsmp_test

import (
	"fmt"
	"log"

	"github.com/v2vauth/obud/wsmp"
)

// A payload goes into an IEEE 1609.2 envelope and a WSMP header, and comes out again.
func Example() {
	wsm, err := wsmp.AppendUnsecured(nil, 0x82, []byte("green"))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("% x\n", wsm)

	m, err := wsmp.Decode(wsm)
	if err != nil {
		log.Fatal(err)
	}
	envelope, payload, err := wsmp.Unwrap(m.Data)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("PSID %d, %s: %s\n", m.PSID, envelope, payload)
	// Output:
	// 03 00 80 02 08 03 80 05 67 72 65 65 6e
	// PSID 130, unsecured: green
}
