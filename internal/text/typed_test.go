package text

import (
	"encoding/json"
	"errors"
	"strings"
	"testing"
	"time"
)

func TestDurationsTakeDays(t *testing.T) {
	for typed, want := range map[string]time.Duration{
		"30d": 720 * time.Hour, "1d12h": 36 * time.Hour, "1.5d": 36 * time.Hour, ".5d": 12 * time.Hour, "-1d1h": -25 * time.Hour,
		"0d": 0, " 7d ": 168 * time.Hour, "90m": 90 * time.Minute, "0": 0, "106751d": 106751 * 24 * time.Hour,
	} {
		if got, err := ParseDuration(typed); got != want || err != nil {
			t.Errorf("%q is %v, %v", typed, got, err)
		}
	}
	for _, typed := range []string{"", "d", "30", "1d2", "1d-1h", "1d1d", "1w", "30 days", "106752d", "106751d24h", "1e3d"} {
		if got, err := ParseDuration(typed); err == nil || !strings.Contains(err.Error(), "such as 30d") {
			t.Errorf("%q is %v, %v", typed, got, err)
		}
	}
}

func FuzzDuration(f *testing.F) {
	for _, s := range []string{"30d", "-1.5d3h", "1h", "106751d23h"} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		got, err := ParseDuration(s)
		if want, plain := time.ParseDuration(s); plain == nil && (got != want || err != nil) {
			t.Fatalf("%v, %v; want %v", got, err, want)
		}
		if got < 0 && !strings.Contains(s, "-") {
			t.Fatalf("overflowed to %v", got)
		}
	})
}

func TestFoldJoinsNamesThatPeopleConfuse(t *testing.T) {
	for _, same := range [][2]string{{"bus-1", "BUS-1"}, {"bus-1", "Bus 01"}, {"bus_1", "bus–1"}, {"Büs", "bus"}, {"000", "0"}} {
		if Fold(same[0]) != Fold(same[1]) {
			t.Errorf("%q differ", same)
		}
	}
	for _, apart := range [][2]string{{"bus-1", "bus-10"}, {"1-23", "12-3"}, {"101", "11"}, {"!", "?"}, {"が", "か"}, {"🚌1", "🚗1"}} {
		if Fold(apart[0]) == Fold(apart[1]) {
			t.Errorf("%q are the same", apart)
		}
	}
}

func TestSuggest(t *testing.T) {
	known := []string{"car-06", "car-07", "car-08", "car-09", "bus-1", "BUS-1", "sweeper"}
	for typed, want := range map[string]string{
		"CAR-08": `"car-08"`, "car8": `"car-08"`, "cra-08": `"car-08"`, "sweper": `"sweeper"`, "Bus-1": `"BUS-1" or "bus-1"`,
		"car-05": "", "tram": "", "": "",
	} {
		if want != "" {
			want = "; did you mean " + want + "?"
		}
		if got := Suggest(typed, known); got != want {
			t.Errorf("%q: %s", typed, got)
		}
	}
}

func TestWrongTypeSaysWhatToWrite(t *testing.T) {
	for body, want := range map[string]string{
		`{"n": "3"}`: "a whole number without quotation marks", `{"n": 2.5}`: "a whole number", `{"n": 300}`: "300, which is out of its range",
		`{"b": "yes"}`: "true or false", `{"s": 1}`: "text in double", `{"p": 1}`: "base64", `{"l": 1}`: "a list", `{"m": 1}`: "an object",
	} {
		var into struct {
			N uint8
			B bool
			S *string
			P []byte
			L []int
			M map[string]string
		}
		wrong, ok := errors.AsType[*json.UnmarshalTypeError](json.Unmarshal([]byte(body), &into))
		if !ok || !strings.Contains(WrongType(wrong), want) {
			t.Errorf("%s: %v", body, WrongType(wrong))
		}
	}
}
