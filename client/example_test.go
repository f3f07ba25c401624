package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net"
	"net/http"
	"net/http/httptest"

	"github.com/v2vauth/obud/client"
)

// An application announces itself, then prints what its neighbours send.
func Example() {
	const bsm = 0x20
	ctx := context.Background()
	obud := client.New(client.DefaultSocket)
	defer obud.Close()

	stream, err := obud.Listen(ctx, client.Filter{PSIDs: []uint32{bsm}})
	if err != nil {
		log.Fatal(err)
	}
	defer stream.Close()
	if _, err := obud.Send(ctx, client.Outgoing{PSID: bsm, Payload: []byte("hello")}); err != nil {
		log.Fatal(err)
	}
	for {
		event, err := stream.Next()
		if err != nil {
			log.Fatal(err)
		}
		switch event.Type {
		case client.MessageEvent:
			fmt.Printf("%s: %q\n", event.ID, event.Payload)
		case client.PeriodEvent:
			fmt.Println("time to change this application's own identifiers")
		}
	}
}

// An application's own tests can put any HTTP server in the daemon's place. This
// one refuses a message, as a daemon does before it has the time.
func ExampleNewWithDialer() {
	standIn := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusServiceUnavailable)
		fmt.Fprint(w, `{"code": "not_ready", "error": "no source has given a time"}`)
	}))
	defer standIn.Close()
	obud := client.NewWithDialer(func(ctx context.Context) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "tcp", standIn.Listener.Addr().String())
	})
	defer obud.Close()

	_, err := obud.Send(context.Background(), client.Outgoing{PSID: 0x20, Payload: []byte("hello")})
	if refusal, ok := errors.AsType[*client.Error](err); ok && refusal.Code == client.NotReady {
		fmt.Println("skipping this message:", refusal)
	}
	// Output: skipping this message: no source has given a time
}
