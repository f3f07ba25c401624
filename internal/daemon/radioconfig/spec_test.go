package radioconfig

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/capturetest"
	"github.com/v2vauth/obud/internal/testutil/radiotest"
)

// decodeFile decodes the first block of source, as if it were the file name.
func decodeFile(name, source string) (Spec, hcl.Diagnostics) {
	file, diags := hclsyntax.ParseConfig([]byte(source), name, hcl.InitialPos)
	if diags.HasErrors() {
		return Spec{}, diags
	}
	blocks := file.Body.(*hclsyntax.Body).Blocks
	if len(blocks) == 0 {
		return Spec{}, nil
	}
	return Decode(blocks[0].AsHCLBlock())
}

func validSpec(t *testing.T, name, source string) Spec {
	t.Helper()
	spec, diags := decodeFile(name, source)
	if diags.HasErrors() {
		t.Fatal(diags)
	}
	return spec
}

var mistakes = []struct {
	kind, body string
	line       int
	want       string
}{
	{"upd", "", 1, `Did you mean "udp"?`},
	{"wifi", "", 1, "Choose from"},
	{"udp", `listn = "127.0.0.1:1"`, 2, `Did you mean "listen"?`},
	{"udp", `listen = 4500`, 2, "write it as 127.0.0.1:4500"},
	{"udp", `listen = null`, 2, "text in double quotes"},
	{"udp", `listen = "127.0.0.1:0"`, 2, "not an IP address and port"},
	{"udp", `listen = "239.1.1.1:1"`, 2, "give it as the group"},
	{"udp", `peers = "127.0.0.1:1"`, 2, "a list of text"},
	{"udp", `peers = ["127.0.0.1:1"]`, 2, "need a listen address"},
	{"udp", "listen = \"127.0.0.1:1\"\npeers = [\"[::1]:2\"]", 3, "different IP versions"},
	{"udp", "listen = \"127.0.0.1:1\"\ngroup = \"239.1.1.1:1\"", 3, "either a group"},
	{"udp", `interface = "eth0"`, 2, "only for a multicast group"},
	{"udp", `pcap_max_mb = 0`, 2, "from 1 to"},
	{"udp", `pcap_max_mb = 1.5`, 2, "a whole number"},
	{"udp", `pcap_max_mb = 4294967297`, 2, "a whole number"},
	{"udp", "pcap {\n}", 2, "block"},
	{"ethernet", "", 1, `add a line such as interface = "eth0"`},
	{"ethernet", `interface = eth0`, 2, "text in double quotes"},
	{"ethernet", `interface = "a-name-that-is-too-long"`, 2, "`ip link` lists"},
	{"ethernet", "interface = \"eth0\"\nsource = \"02:00\"", 3, "not a MAC address"},
	{"ethernet", "interface = \"eth0\"\nsource = \"ff:ff:ff:ff:ff:ff\"", 3, "the first is even"},
}

func radioBlock(kind, body string) string { return fmt.Sprintf("radio %q {\n%s\n}\n", kind, body) }

func TestEachMistakeGetsOneErrorWithItsLineAndFix(t *testing.T) {
	for _, tc := range mistakes {
		_, diags := decodeFile("obud.hcl", radioBlock(tc.kind, tc.body))
		if len(diags) != 1 || !strings.HasPrefix(diags.Error(), fmt.Sprintf("obud.hcl:%d,", tc.line)) || !strings.Contains(diags.Error(), tc.want) {
			t.Errorf("%s %s: got %v; want line %d and %q", tc.kind, tc.body, diags.Errs(), tc.line, tc.want)
		}
	}
}

func TestEqualSeesMeaningAndNotLayout(t *testing.T) {
	spec := func(kind, body string) Spec { return validSpec(t, "obud.hcl", radioBlock(kind, body)) }
	const body = "listen = \"127.0.0.1:1\"\npeers = [\"127.0.0.1:2\"]"
	base := spec("udp", body)
	if !base.Equal(spec("UDP", "# moved\npeers=[\"localhost:2\",]\npcap_max_mb = 64\nlisten=\"127.0.0.1:1\"")) {
		t.Error("the same radio, written differently, is not equal")
	}
	for _, other := range []Spec{{}, spec("udp", ""), spec("udp", strings.Replace(body, ":2", ":3", 1)), spec("udp", body+"\npcap = \"a\"")} {
		if base.Equal(other) {
			t.Errorf("equal to %+v", other)
		}
	}
}

func TestOpenRecordsBesideTheConfiguration(t *testing.T) {
	holder, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer holder.Close()
	dir := t.TempDir()
	spec := validSpec(t, filepath.Join(dir, "obud.hcl"),
		radioBlock("udp", fmt.Sprintf("listen = \"127.0.0.2:%d\"\npcap = \"logs/air.pcap\"", holder.LocalAddr().(*net.UDPAddr).Port)))
	if _, err := spec.Open(hclog.NewNullLogger()); err == nil || spec.Check() == nil {
		t.Fatal("no complaint of the missing directory")
	}
	if err := os.Mkdir(filepath.Join(dir, "logs"), 0o700); err != nil {
		t.Fatal(err)
	}
	r, err := spec.Open(hclog.NewNullLogger())
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	if err := spec.Check(); err != nil {
		t.Errorf("Check beside a running radio: %v", err)
	}
	radiotest.Send(t, r, radiotest.WSM(t, []byte("hi")))
	path := filepath.Join(dir, "logs", "air.pcap")
	testutil.Await(t, "the frame is written", func() bool { info, err := os.Stat(path); return err == nil && info.Size() == 24+30+9 })
	if got := capturetest.Payloads(t, path); len(got) != 1 || string(got[0]) != "hi" {
		t.Errorf("captured %q", got)
	}
}

func TestCheckNamesAMissingInterface(t *testing.T) {
	err := validSpec(t, "obud.hcl", radioBlock("ethernet", `interface = "no-such-link"`)).Check()
	if err == nil || !strings.Contains(err.Error(), "there is no interface no-such-link") {
		t.Error(err)
	}
}

func FuzzDecode(f *testing.F) {
	for _, tc := range mistakes {
		f.Add(tc.kind, tc.body)
	}
	for _, kind := range Kinds() {
		f.Add(kind, `interface = "wave0"`)
	}
	f.Fuzz(func(t *testing.T, kind, body string) {
		spec, diags := decodeFile("obud.hcl", radioBlock(kind, body))
		if again, _ := decodeFile("obud.hcl", radioBlock(kind, body)); !spec.Equal(again) || diags.HasErrors() == (spec.Kind() != "") {
			t.Fatalf("%+v, then %+v; %v", spec, again, diags)
		}
	})
}
