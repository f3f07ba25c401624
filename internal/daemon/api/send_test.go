package api

import (
	"encoding/json"
	"reflect"
	"testing"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/testutil"
)

func TestTheClientsBroadcastsAreReadDirectly(t *testing.T) {
	for _, want := range []client.Outgoing{
		{Payload: []byte{}},
		{PSID: 32, Payload: []byte("\xfb\xff\xfe!"), Priority: 7},
		{PSID: 0x1020407F, Payload: []byte("hi"), Priority: 1, Period: 5999208},
	} {
		if got, ok := parseBroadcast(testutil.Must(json.Marshal(want))); !ok || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v and %v, want %+v", got, ok, want)
		}
	}
}

func FuzzParseBroadcastAgreesWithJSON(f *testing.F) {
	for _, body := range []string{
		``,
		`{"psid":32,"payload":"aGk=","priority":3,"period":9}`,
		`{"psid":32,"payload":"aGk=","cluster":"platoon"}`,
		`{"psid":32,"payload":"aGk=","priority":256}`,
		`{"psid":32,"payload":"aGk=","period":99999999999999999999}`,
		`{"psid":032,"payload":"aGk="}`,
		`{"psid":4294967328,"payload":"aGk="}`,
		`{"psid":32,"payload":"aGk"}`,
		`{"psid":32,"payload":"aGk="}}`,
		`,"payload":"aGk="}`,
		"{\"psid\":32,\"payload\":\"aG\nk=\"}",
	} {
		f.Add([]byte(body))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		if got, ok := parseBroadcast(body); ok {
			if want, err := parseOutgoing(body); err != nil || !reflect.DeepEqual(got, want) {
				t.Errorf("%q: got %+v, want %+v, %v", body, got, want, err)
			}
		}
	})
}
