package api

import (
	"testing"

	"github.com/v2vauth/obud/client"
)

func TestASlipInTheClusterFieldIsNoBroadcast(t *testing.T) {
	outgoing := func(field string) (client.Outgoing, error) {
		r, err := parseJSON[sendRequest]([]byte(`{"psid": 32, "text": "secret", ` + field + `}`))
		if err != nil {
			return client.Outgoing{}, err
		}
		return r.outgoing()
	}
	for _, field := range []string{`"cluster": ""`, `"cluster": null`, `"cluster": 7`, `"cluster": ["a"]`, `"clusters": "a"`} {
		if m, err := outgoing(field); err == nil {
			t.Errorf("%s gave %+v", field, m)
		}
	}
	if m, err := outgoing(`"cluster": "platoon"`); err != nil || m.Cluster != "platoon" {
		t.Errorf("got %+v, %v", m, err)
	}
}
