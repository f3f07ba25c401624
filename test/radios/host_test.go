package radios

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
)

// Outside .ci/run this does not download the kernel: running the script once does.
func TestInVirtualMachine(t *testing.T) {
	if !testutil.Strict() {
		if testing.Short() {
			t.Skip("boots a virtual machine")
		}
		cache := os.Getenv("OBUD_HWSIM_CACHE")
		if cache == "" {
			home, _ := os.UserCacheDir() // without one, the kernel is not found
			cache = filepath.Join(home, "obud", "hwsim")
		}
		if _, err := os.Stat(filepath.Join(cache, "kernel", "vmlinuz")); err != nil {
			t.Skip("needs Debian's kernel; run scripts/hwsim.sh once to fetch it")
		}
	}
	for _, tool := range []string{"qemu-system-x86_64", "busybox", "cpio", "tshark"} {
		testutil.NeedTool(t, tool)
	}
	script := exec.Command(filepath.Join(testutil.Root(t), "scripts", "hwsim.sh"))
	script.Stdout, script.Stderr = t.Output(), t.Output()
	if err := script.Run(); err != nil {
		t.Fatal(err)
	}
}
