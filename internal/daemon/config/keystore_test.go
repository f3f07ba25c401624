package config

import (
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/daemon/keysource"
	"github.com/v2vauth/obud/internal/testutil"
)

func TestKeyBlocks(t *testing.T) {
	read := func(blocks string) (Config, error) {
		return parse([]byte("radio \"udp\" {}\n"+blocks), "/etc/obud/obud.hcl")
	}
	for block, want := range map[string]*keysource.Config{
		`"TPM" {}`:                       {Kind: "tpm", Path: "/dev/tpmrm0", Timeout: 10 * time.Second},
		`"tpm" { device = "/dev/tpm1" }`: {Kind: "tpm", Path: "/dev/tpm1", Timeout: 10 * time.Second},
		`"tpm" { timeout = "25s" }`:      {Kind: "tpm", Path: "/dev/tpmrm0", Timeout: 25 * time.Second},
		`"file" { path = "board.key" }`:  {Kind: "file", Path: "/etc/obud/board.key", Timeout: 10 * time.Second},
		`"command" { command = ["/k"] }`: {Kind: "command", Command: []string{"/k"}, Timeout: 10 * time.Second},
	} {
		if c := testutil.Must(read("keystore_key " + block)); !c.Key.Equal(want) || c.Sealers().Old != nil || c.Sealers().Current.Kind() != want.Kind {
			t.Errorf("%s gives %+v", block, c.Key)
		}
		if c := testutil.Must(read("old_keystore_key " + block)); !c.OldKey.Equal(want) || c.Sealers().Current != nil {
			t.Errorf("as the old key, %s gives %+v", block, c.OldKey)
		}
	}
	for block, words := range map[string]string{
		`"usb" {}`:                              `"tpm", "file" or "command"`,
		`{}`:                                    "kind",
		`"file" {}`:                             `"path" is required`,
		`"file" { path = "~/key" }`:             "not expanded",
		`"tpm" { path = "/dev/tpm0" }`:          `"path"`,
		`"tpm" { timeout = 10 }`:                "with its unit",
		`"tpm" { timeout = "1h" }`:              "up to 30s",
		`"command" { command = "/bin/key -x" }`: "no shell",
		`"command" { command = ["key"] }`:       "full path",
		`"command" { command = [] }`:            "full path",
	} {
		testutil.WantText(t, testutil.Err(read("keystore_key "+block)), "obud.hcl:2", words)
	}
}
