package keysource

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"
	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/tpmtest"
	"github.com/v2vauth/obud/keystore"
)

var secret = keystore.Key([]byte("thirty-two bytes of a secret key"))

func tpmAt(path string) keystore.Sealer {
	return (&Config{Kind: TPM, Path: path, Timeout: testutil.Patience}).Sealer()
}

func unseals(t *testing.T, s keystore.Sealer, sealed []byte) {
	t.Helper()
	if key, err := s.Unseal(t.Context(), sealed); err != nil || key != secret {
		t.Fatalf("the key did not come back: %v", err)
	}
}

func TestOnlyTheSameTPMUnseals(t *testing.T) {
	ours := tpmtest.New(t)
	s := tpmAt(ours.Socket)
	testutil.WantText(t, testutil.Err(s.Seal(t.Context(), secret)), ours.Socket, "no such device", "driver")
	ours.PowerOn()
	sealed := testutil.Must(s.Seal(t.Context(), secret))
	unseals(t, s, sealed)
	testutil.WantErr(t, testutil.Err(tpmAt(tpmtest.New(t).PowerOn().Socket).Unseal(t.Context(), sealed)), errOtherTPM)

	changePassword := func(from, to string) {
		ours.Do(func(c transport.TPM) error {
			owner := tpm2.AuthHandle{Handle: tpm2.TPMRHOwner, Auth: tpm2.PasswordAuth([]byte(from))}
			return testutil.Err(tpm2.HierarchyChangeAuth{AuthHandle: owner, NewAuth: tpm2.TPM2BAuth{Buffer: []byte(to)}}.Execute(c))
		})
	}
	changePassword("", "owner")
	for range 5 {
		testutil.WantText(t, testutil.Err(s.Unseal(t.Context(), sealed)), "password", "do not clear")
	}
	changePassword("owner", "")
	unseals(t, s, sealed)

	ours.Clear()
	testutil.WantErr(t, testutil.Err(s.Unseal(t.Context(), sealed)), errOtherTPM)
}

// The second half shows that swtpm does lock, so that the first can fail.
func TestPowerCutsNeverLockTheTPM(t *testing.T) {
	cuts := func() (err error) {
		chip := tpmtest.New(t).PowerOn()
		s := tpmAt(chip.Socket)
		sealed := testutil.Must(s.Seal(t.Context(), secret))
		for i := 0; i < 10 && err == nil; i++ { // swtpm allows three failures
			_, err = s.Unseal(t.Context(), sealed)
			chip.CutPower()
			chip.PowerOn()
		}
		return err
	}
	testutil.OK(t, cuts())
	sealedObject.ObjectAttributes.NoDA = false
	defer func() { sealedObject.ObjectAttributes.NoDA = true }()
	testutil.WantErr(t, cuts(), tpm2.TPMRCLockout)
}

// bus stands between obud and a TPM, and lets meddle answer a command in the TPM's
// place. It returns its socket, and all that crosses it.
func bus(t *testing.T, chip *tpmtest.TPM, meddle func(command []byte) (answer []byte)) (string, *testutil.Buffer) {
	path, seen := filepath.Join(testutil.ShortDir(t), "bus"), new(testutil.Buffer)
	l := testutil.Must(net.Listen("unix", path))
	t.Cleanup(func() { l.Close() })
	carry := func(host net.Conn) {
		defer host.Close()
		device := testutil.Must(net.Dial("unix", chip.Socket))
		defer device.Close()
		go io.Copy(io.MultiWriter(seen, host), device) //nolint:errcheck // it ends at the close
		command := make([]byte, 4096)
		for n, err := host.Read(command); err == nil; n, err = host.Read(command) {
			if answer := meddle(command[:n]); answer != nil {
				_, _ = host.Write(answer)
			} else {
				_, _ = io.MultiWriter(seen, device).Write(command[:n])
			}
		}
	}
	go func() {
		for host, err := l.Accept(); err == nil; host, err = l.Accept() {
			carry(host)
		}
	}()
	return path, seen
}

func TestTheKeyIsHiddenOnTheBusOfABusyTPM(t *testing.T) {
	var commands atomic.Int64
	path, seen := bus(t, tpmtest.New(t).PowerOn(), func([]byte) []byte {
		if commands.Add(1)%2 == 1 {
			return testutil.Unhex("8001 0000000a 0000090a") // TPM_RC_TESTING
		}
		return nil
	})
	sealed := testutil.Must(tpmAt(path).Seal(t.Context(), secret))
	unseals(t, tpmAt(path), sealed)
	if traffic := []byte(seen.String()); bytes.Contains(traffic, secret[:]) || !bytes.Contains(traffic, sealed[len(sealed)-32:]) {
		t.Error("the bus must carry the sealed key, and never the key")
	}
}

func TestATPMThatHangsIsGivenUpOnAndUsedAgain(t *testing.T) {
	chip := tpmtest.New(t).PowerOn()
	sealed := testutil.Must(tpmAt(chip.Socket).Seal(t.Context(), secret))
	var hung atomic.Int64
	path, _ := bus(t, chip, func(command []byte) []byte {
		if bytes.Equal(command[6:10], testutil.Unhex("0000015e")) || hung.Load()%2 == 1 { // Unseal, with everything loaded
			hung.Store(1)
			return []byte{}
		}
		return nil
	})
	for range 2 { // enough to fill the TPM with what is never flushed
		hung.Store(0)
		impatient := (&Config{Kind: TPM, Path: path, Timeout: 200 * time.Millisecond}).Sealer()
		testutil.WantText(t, testutil.Err(impatient.Unseal(t.Context(), sealed)), "no answer in 200ms", "timeout")
		unseals(t, tpmAt(chip.Socket), sealed)
	}
}

// A pseudo-terminal takes the place of the kernel's device.
func TestATPMAsACharacterDevice(t *testing.T) {
	chip, master := tpmtest.New(t), testutil.Must(os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0))
	defer master.Close()
	testutil.OK(t, unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	path := fmt.Sprint("/dev/pts/", testutil.Must(unix.IoctlGetInt(int(master.Fd()), unix.TIOCGPTN)))
	slave := testutil.Must(os.OpenFile(path, os.O_RDWR|unix.O_NOCTTY, 0))
	defer slave.Close()
	testutil.Must(term.MakeRaw(int(slave.Fd())))
	chip.PowerOnAt(master)

	testutil.WantText(t, testutil.Err(tpmAt(path).Seal(t.Context(), secret)), "not a TPM's device")
	device := filepath.Join(t.TempDir(), "tpmrm0")
	testutil.OK(t, os.Symlink(path, device))
	unseals(t, tpmAt(device), testutil.Must(tpmAt(device).Seal(t.Context(), secret)))
}

func FuzzParseSealed(f *testing.F) {
	f.Add(testutil.Unhex("0001aa 0000 0002bbcc"))
	f.Add(testutil.Unhex("ffff00"))
	f.Fuzz(func(t *testing.T, b []byte) {
		if parent, public, private, err := parseSealed(b); err == nil && len(parent)+len(public)+len(private)+6 > len(b) {
			t.Errorf("%x gives more than it has", b)
		}
	})
}
