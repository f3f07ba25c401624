package processes

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
)

// TestWalkthrough types the document's commands into one shell, as a user who is
// not root. It changes only the two addresses, to ones that no other test has.
func TestWalkthrough(t *testing.T) {
	bash := testutil.NeedTool(t, "bash")
	testutil.NeedTool(t, "curl")
	doc, err := os.ReadFile(filepath.Join(testutil.Root(t), "docs", "walkthrough.md"))
	if err != nil {
		t.Fatal(err)
	}
	var typed string
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllSubmatch(doc, -1) {
		typed += string(block[1])
	}
	typed = strings.NewReplacer("127.0.0.1:7447", Address(t), "127.255.255.255:35036", Channel(t)).Replace(typed)

	home := testutil.ShortDir(t)
	env := append(os.Environ(), "GOBIN="+filepath.Join(home, "bin"), "OBUD_CONFIG=", "OBUD_SOCKET=", "AAD_DATABASE=")
	// The first line builds, with the caches of whoever runs the test.
	install, rest, _ := strings.Cut(typed, "\n")
	build := exec.Command(bash, "-c", install)
	build.Dir, build.Env = testutil.Root(t), env
	Output(t, build)

	shell := exec.Command(bash, "-e", "-c", rest)
	shell.Dir, shell.Env = home, append(env, "HOME="+home, "TMPDIR="+home)
	shell.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if os.Geteuid() == 0 {
		const nobody = 65534
		shell.SysProcAttr.Credential = &syscall.Credential{Uid: nobody, Gid: nobody}
		if err := os.Chown(home, nobody, nobody); err != nil {
			t.Fatal(err)
		}
	}
	p := Start(t, shell)
	defer func() { _ = syscall.Kill(-shell.Process.Pid, syscall.SIGKILL) }() // its background jobs, after a failure
	if err := p.Wait(); err != nil {
		t.Fatalf("%v\n%s", err, p.Stdout())
	}

	out := p.Stdout()
	for _, want := range []string{
		`Enrolled as bravo`, `State +ready`, `State +ready`, `alpha +enrolled`, `(.*psid 0x20 verified: ice on the bridge\n){3}`, `"frame_bytes":354`,
		`alpha +1 `, `proven .*the road is dry .*"ice on the bridge"`, `Revoked alpha`, `marked as handled: 1`,
		`Dropped .*idnt`, `State +revoked`, `Enrolled as alpha`, `verified: ice on the bridge`, `rejoin`, `0x20 +361 +unsecured +sealed: guarded, protocol 2`,
	} {
		at := regexp.MustCompile(want).FindStringIndex(out)
		if at == nil {
			t.Fatalf("no %q in its place in:\n%s", want, p.Stdout())
		}
		out = out[at[1]:]
	}
}
