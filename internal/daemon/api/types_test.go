package api

import (
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
)

func TestAFieldOfTheWrongTypeSaysWhatToWrite(t *testing.T) {
	testutil.WantText(t, testutil.Err(parseJSON[sendRequest]([]byte(`{"psid": 32, "text": "a", "priority": "3"}`))),
		`the field "priority" cannot be the string given; it must be a whole number without quotation marks`)
}
