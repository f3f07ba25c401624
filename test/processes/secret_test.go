package processes

import (
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/internal/testutil"
)

func TestEnrollAsksForTheEnrolmentTokenAndDoesNotShowIt(t *testing.T) {
	t.Parallel()
	aa := StartAuthority(t, lenient)
	keyboard := testutil.Must(os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0))
	defer keyboard.Close()
	testutil.OK(t, unix.IoctlSetPointerInt(int(keyboard.Fd()), unix.TIOCSPTLCK, 0))
	terminal := testutil.Must(os.OpenFile(fmt.Sprint("/dev/pts/", testutil.Must(unix.IoctlGetInt(int(keyboard.Fd()), unix.TIOCGPTN))), os.O_RDWR|unix.O_NOCTTY, 0))
	defer terminal.Close()
	var screen testutil.Buffer
	go io.Copy(&screen, keyboard) //nolint:errcheck // it ends at the close

	u, token := aa.NewUnit("asked"), aa.Token("add", "asked")
	ask := func() *Process {
		cmd := u.Command("enroll", "-")
		cmd.Stdin = terminal
		p := Start(t, cmd)
		p.AwaitLog("Paste the enrolment token")
		return p
	}
	interrupted := ask()
	if interrupted.Signal(syscall.SIGINT); interrupted.Wait() == nil {
		t.Error("an interrupted enrolment succeeded")
	}
	for _, pasted := range []string{token[:60] + "\n" + token[60:] + "\n", "something else\n" + token + "\n"} {
		p := ask()
		testutil.Must(keyboard.WriteString(pasted))
		if err := p.Wait(); err != nil || !strings.Contains(p.Stdout(), "Enrolled as asked") {
			t.Fatalf("%v: %s", err, p.Log())
		}
	}
	testutil.Must(keyboard.WriteString("echoed\n"))
	testutil.Await(t, "the terminal to echo again", func() bool { return strings.Contains(screen.String(), "echoed") })
	if strings.Contains(screen.String(), token[60:]) {
		t.Error("the terminal showed the enrolment token")
	}
}

func TestNoHintPutsASecretInAnArgument(t *testing.T) {
	const secretArgument = `(obud enroll? .*(\$\(|TOKEN|obud1_)|obud cluster .*--invitation )`
	for _, suffix := range []string{".md", ".go", ".hcl", ".sh"} {
		for path, contents := range readAll(t, suffix) {
			if found := matches(secretArgument, contents); len(found) > 0 && !strings.HasSuffix(path, "_test.go") {
				t.Errorf("%s: %q", path, found)
			}
		}
	}
}
