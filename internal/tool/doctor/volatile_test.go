package doctor

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/internal/testutil"
)

func TestKeystoreThatARebootWouldErase(t *testing.T) {
	testutil.NeedRoot(t)
	runtime.LockOSThread() // the thread, with its mounts, ends with the test
	if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
		testutil.Missing(t, "mount namespaces (%v)", err)
	}
	testutil.OK(t, unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""))
	mount := func(kind, dir, options string) {
		if err := unix.Mount(kind, dir, kind, 0, options); err != nil {
			testutil.Missing(t, "%s (%v)", kind, err)
		}
		t.Cleanup(func() { testutil.OK(t, unix.Unmount(dir, 0)) })
	}
	memory, overlay, config := t.TempDir(), t.TempDir(), filepath.Join(t.TempDir(), "obud.hcl")
	mount("tmpfs", memory, "")
	for _, layer := range []string{"lower", "upper", "work"} {
		testutil.OK(t, os.Mkdir(filepath.Join(memory, layer), 0o700))
	}
	mount("overlay", overlay, fmt.Sprintf("lowerdir=%[1]s/lower,upperdir=%[1]s/upper,workdir=%[1]s/work", memory))

	for keystore, want := range map[string]string{memory + "/not/made/yet": "is in memory (tmpfs)", overlay: "is on an overlay"} {
		testutil.OK(t, os.WriteFile(config, fmt.Appendf(nil, "keystore = %q\nsocket = %q\nradio \"udp\" {}\n", keystore, config+".sock"), 0o600))
		var all findings
		Examine(t.Context(), config, func(f Finding) { all = append(all, f) })
		all.want(t, "permissions", Warning, keystore+" "+want)
	}
	e := &exam{report: func(f Finding) { t.Errorf("on another file system: %v", f) }}
	e.cfg.Keystore = "/proc/obud"
	e.keystoreLasts()
}
