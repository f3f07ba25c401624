package uplink

import (
	"crypto/ed25519"
	"strings"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
)

func TestATokenIsFoundInAPastedRow(t *testing.T) {
	token := Token{Addresses: []string{"aa.example.org:7447"}, Authority: make(ed25519.PublicKey, ed25519.PublicKeySize), Secret: NewSecret()}
	whole := token.Encode()
	fill := strings.NewReplacer("TOKEN", whole, "FOLDED", whole[:70]+"\r\n "+whole[70:], "SHORT", whole[:len(whole)-9], "WRONG", whole[:50]+"0"+whole[51:]).Replace
	for _, row := range []string{
		"bus-1,TOKEN,2027-01-22T19:00:00Z\r\n", `"Büs, 1";"TOKEN";"2027-01-22"`, "bus-1\tTOKEN\t2027-01-22T19:00:00Z", "obud1_car TOKEN 2027-01-22",
		"name,token,expires\nbus-1,TOKEN,2027-01-22T19:00:00Z\n", `{"name":"bus-1","token":"TOKEN"}`, "bus-1,FOLDED,2027-01-22T19:00:00Z", "TOKEN,2027-01-22",
	} {
		if got, err := ParseToken(fill(row)); err != nil || got.Secret != token.Secret {
			t.Errorf("%q: %v", row, err)
		}
	}
	for row, want := range map[string]string{
		strings.Repeat("bus,TOKEN,2027\n", 100): "several enrolment tokens", "TOKEN\nTOKEN": "several enrolment tokens",
		"bus-1,SHORT,2027": "cut short", "bus-1,WRONG,2027": "wrong or extra", "name,token,expires": "not an enrolment token",
	} {
		testutil.WantText(t, testutil.Err(ParseToken(fill(row))), want)
	}
}
