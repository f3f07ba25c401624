package uplink

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/text"
)

func TestEveryHealthHasOneSize(t *testing.T) {
	fullest := Health{Run: NewMark(), Version: strings.Repeat("9", 64), State: "keystore_locked", Radio: "loopback", Clock: "unsynchronised",
		CredentialsUntil: time.Now(), Addresses: 1<<32 - 1, Drops: map[string]uint64{}}
	for _, reason := range frame.Reasons {
		fullest.Drops[string(reason)] = maxCount
	}
	for i := range 40 {
		fullest.Warnings = append(fullest.Warnings, fmt.Sprint("credentials_", i))
	}
	for _, h := range []Health{{}, {State: "ready", Version: "my build <b>"}, fullest} {
		var read Health
		b := testutil.Must(h.MarshalBinary())
		if err := read.UnmarshalBinary(b); err != nil || len(b) != HealthSize || read.State != h.State || len(read.Drops) != len(h.Drops) || (len(read.Warnings) == 0) != (len(h.Warnings) == 0) {
			t.Errorf("%+v took %d bytes, and became %+v (%v)", h, len(b), read, err)
		}
	}
}

var badHealths = []string{
	``, `[]`, `{"state":"<script>"}`, `{"state":"ready\n"}`, `{"version":"=1+1"}`, `{"radio":"\u001b[2J"}`, `{"clock":"a\u0000"}`, `{"warnings":[""]}`,
	`{"warnings":["a b"]}`, `{"drops":{"":1}}`, `{"drops":{"stale":-1}}`, `{"drops":{"stale":1099511627776}}`, `{"credentials_until":"9999-12-31T23:59:59-23:00"}`,
	`{"run":"1"}`, `{"state":"` + strings.Repeat("a", 33) + `"}`, `{"warnings":[` + strings.Repeat(`"a",`, 32) + `"a"]}`, `{}` + strings.Repeat(" ", MaxHealth),
}

func TestBadHealthIsRefused(t *testing.T) {
	for _, body := range badHealths {
		if new(Health).UnmarshalBinary([]byte(body)) == nil {
			t.Errorf("%.80s is taken", body)
		}
	}
	testutil.OK(t, new(Health).UnmarshalBinary([]byte(`{"state":"a_later_state","a_later_field":[1]}`)))
}

func FuzzHealth(f *testing.F) {
	f.Add(testutil.Must(Health{Run: Mark{1}, Version: "1.2.0", State: "ready", Warnings: []string{"clock"}, CredentialsUntil: time.Unix(2e9, 0), Drops: map[string]uint64{"stale": 1}}.MarshalBinary()))
	for _, body := range badHealths {
		f.Add([]byte(body))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		var h, again Health
		if h.UnmarshalBinary(body) != nil {
			return
		}
		if all := fmt.Sprint(h); !text.Printable(all) || strings.ContainsAny(all, `<>&"'=`) {
			t.Errorf("%q got through", all)
		}
		stored := testutil.Must(json.Marshal(h))
		if err := json.Unmarshal(stored, &again); err != nil || !bytes.Equal(stored, testutil.Must(json.Marshal(again))) {
			t.Errorf("%s cannot be stored: %v", stored, err)
		}
	})
}

func FuzzDirected(f *testing.F) {
	for _, seed := range []string{"aa.example.org:7447 [2001:db8::1]:443", "a:1 0.0.0.0:1", strings.Repeat("a:1 ", 9), ""} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, value string) {
		addresses, ok := directed(http.Header{addressesHeader: {value}})
		if !ok {
			return
		}
		answer := http.Header{}
		Direct(answer, addresses)
		again, _ := directed(answer)
		backwards := slices.Clone(addresses)
		slices.Reverse(backwards)
		if len(addresses) > MaxAddresses || !reflect.DeepEqual(again, addresses) || TagOf(addresses) == 0 || TagOf(backwards) != TagOf(addresses) {
			t.Errorf("%q gave %q, and then %q", value, addresses, again)
		}
	})
}
