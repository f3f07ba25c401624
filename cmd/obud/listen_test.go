package main

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/format/bsm"
)

func TestAPayloadCannotActOnTheTerminal(t *testing.T) {
	for payload, want := range map[string]string{"né": "verified: né", "a\x1b[2J": "verified hex: 611b5b324a", "a\nb": "verified hex: 610a62"} {
		if got := describeMessage(client.Event{Message: client.Message{Verified: true, Payload: []byte(payload)}}, nil); !strings.HasSuffix(got, want) {
			t.Errorf("%q: got %q", payload, got)
		}
	}
}

func TestListenShowsABSMsCoreFields(t *testing.T) {
	e, core := client.Event{Type: client.MessageEvent, Message: client.Message{Verified: true, Payload: zeroBSM}}, bsm.Parse(zeroBSM)
	if got := describeMessage(e, core); !strings.Contains(got, "verified: BSM id 00000001 count 0,") {
		t.Errorf("got %q", got)
	}
	for core, want := range map[*bsm.Core]string{core: `"verified":true,"bsm":{"type":"BSM","id":"00000001",`, nil: `"verified":true}`} {
		if got, err := json.Marshal(eventWithBSM{e, core}); err != nil || !strings.Contains(string(got), want) {
			t.Errorf("got %s, %v; want %s", got, err, want)
		}
	}
}

func TestTheAuthoritysTextCannotActOnTheTerminal(t *testing.T) {
	const hostile = "a\x1b[2J"
	status := client.Status{State: client.Ready, Vehicle: hostile, Warnings: []string{hostile}, Authority: client.AuthorityStatus{Error: hostile}}
	if got := describeStatus(status); strings.Contains(got, "\x1b") || strings.Count(got, `a\x1b[2J`) != 3 {
		t.Errorf("got %q", got)
	}
}
