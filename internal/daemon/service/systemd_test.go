package service

import (
	"strings"
	"testing"

	"github.com/v2vauth/obud/client"
)

func TestStatusLineIsOneShortLine(t *testing.T) {
	line := statusLine(client.Status{State: client.Ready, Warnings: []string{"a\nMAINPID=1", strings.Repeat("é", 5000)}})
	if strings.Contains(line, "\n") || len(line) > 2000 || strings.ToValidUTF8(line, "") != line {
		t.Errorf("%d bytes: %.80q", len(line), line)
	}
}
