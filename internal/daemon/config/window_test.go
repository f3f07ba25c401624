package config

import (
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/testutil"
)

func TestMaxWindow(t *testing.T) {
	read := func(value string) (Config, error) {
		return parse([]byte("radio \"udp\" {}\nmax_window = "+value), "obud.hcl")
	}
	if got := testutil.Must(read(`"12h"`)).MaxWindow; got != 12*time.Hour {
		t.Errorf("got %v", got)
	}
	for _, bad := range []string{`12`, `"59m"`, `"-2h"`, `"soon"`, `[]`} {
		testutil.WantText(t, testutil.Err(read(bad)), "obud.hcl:2", "at least an hour")
	}
}
