package processes

import (
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/tpmtest"
)

// filesOf returns the contents of each file in a keystore, by path.
func filesOf(t *testing.T, u *Unit) map[string]string {
	files := map[string]string{}
	testutil.OK(t, filepath.WalkDir(u.Keystore, func(path string, d fs.DirEntry, err error) error {
		if err == nil && !d.IsDir() {
			files[path] = string(testutil.Must(os.ReadFile(path)))
		}
		return err
	}))
	return files
}

func wantEncrypted(t *testing.T, u *Unit) {
	t.Helper()
	for path, contents := range filesOf(t, u) {
		if name := filepath.Base(path); name != "lock" && name != "key" && name != "key.copy" && !strings.HasPrefix(contents, "OBUD\x81") {
			t.Fatalf("%s is not encrypted", path)
		}
	}
}

func tpmBlock(chip *tpmtest.TPM) string {
	return fmt.Sprintf("keystore_key \"tpm\" { device = %q }\n", chip.Socket)
}

// keyFileBlock writes a key file beside a unit's configuration.
func keyFileBlock(t *testing.T, u *Unit, digits string) string {
	testutil.OK(t, os.WriteFile(filepath.Join(u.Dir, digits), []byte("\uFEFF"+strings.Repeat(digits, 16)+"\r\n"), 0o600))
	return fmt.Sprintf("keystore_key \"file\" { path = %q }\n", digits)
}

// finding returns what doctor says in one check.
func finding(t *testing.T, u *Unit, check string) (all string) {
	doctor := Start(t, u.Command("doctor", "--json"))
	_ = doctor.Wait() // another check may fail
	for _, f := range Lines[struct{ Check, Result, Message string }](t, []byte(doctor.Stdout())) {
		if f.Check == check {
			all += f.Result + ": " + f.Message + "\n"
		}
	}
	return all
}

func wantWords(t *testing.T, text string, words ...string) {
	t.Helper()
	testutil.WantText(t, fmt.Errorf("%s", text), words...)
}

func TestTheLifeOfAKeystoreUnderATPM(t *testing.T) {
	t.Parallel()
	aa, chip := StartAuthority(t, lenient), tpmtest.New(t)
	u, witness, token := aa.NewUnit("car"), aa.Add("witness"), aa.Token("add", "car")
	u.Settings = tpmBlock(chip)
	Refused(t, u.Command("enroll", token), "no such device", "not used")
	chip.PowerOn()
	enrolWholly(t, u, token)
	wantEncrypted(t, u)
	wantWords(t, finding(t, u, "encryption"), "ok: the keystore is encrypted, and the tpm", "not a stolen board")

	t.Log("the TPM comes late")
	chip.CutPower()
	u.Start()
	wantWords(t, u.AwaitState(client.KeystoreLocked).Problem, chip.Socket, "no such device", "Nothing has been erased")
	Refused(t, u.Command("enroll", token), "no such device")
	Refused(t, u.Command("keystore", "set-aside"), "stop it first")
	chip.PowerOn()
	u.AwaitState(client.Ready)
	exchange(t, u, witness)
	wantWords(t, string(u.Run("status")), "encrypted, with its key from the tpm")
	u.Daemon.Stop()
	Refused(t, u.Command("keystore", "set-aside"), "no need")

	t.Log("a copy of the card is useless, with another TPM or none")
	copied := imageOf(t, aa, u)
	for settings, words := range map[string]string{tpmBlock(tpmtest.New(t).PowerOn()): "not the TPM that sealed", "": `keystore_key "tpm"`} {
		copied.Settings = settings
		Refused(t, copied.Command("enroll", token), words)
		Refused(t, copied.Command("inspect", os.DevNull), words)
	}

	t.Log("the TPM is cleared")
	chip.Clear()
	before := filesOf(t, u)
	u.Start()
	wantWords(t, u.AwaitState(client.KeystoreLocked).Problem, "cleared", "set-aside", "aad vehicle revoke")
	clusters := Start(t, u.Command("cluster", "list"))
	testutil.OK(t, clusters.Wait())
	wantWords(t, clusters.Log(), "without its keystore's key")
	wantWords(t, finding(t, u, "encryption"), "failed", "cleared")
	Refused(t, u.Command("keystore", "status"), "cleared")
	u.Daemon.Stop()
	if !maps.Equal(before, filesOf(t, u)) {
		t.Fatal("the keystore changed")
	}
	u.Run("keystore", "set-aside")
	u.Start()
	aa.Run("vehicle", "revoke", "car")
	u.Run("enroll", aa.Token("rejoin", "car"))
	u.AwaitState(client.Ready)
	exchange(t, u, witness)
	u.Daemon.Stop()
	wantEncrypted(t, u)
}

func TestADaemonConvertsItsKeystoreAsItRuns(t *testing.T) {
	t.Parallel()
	aa := StartAuthority(t, lenient)
	u, witness := aa.Enrol("car"), aa.Add("witness")
	script := filepath.Join(u.Dir, "board-key")
	command := fmt.Sprintf("keystore_key \"command\" { command = [\"/bin/sh\", %q] }\n", script)
	testutil.OK(t, os.WriteFile(script, []byte("echo no firmware yet >&2; exit 1"), 0o600))
	converted := func(key string) {
		t.Helper()
		u.Await("the key "+key, func(s client.Status) bool {
			return s.State == client.Ready && s.Keystore == client.KeystoreStatus{Encrypted: key != "", Key: key} && len(s.Warnings) == 0
		})
		exchange(t, u, witness)
	}

	u.Settings = command
	u.Start()
	u.Await("a warning", func(s client.Status) bool { return s.State == client.Ready && warns(s, "no firmware yet") })
	testutil.OK(t, os.WriteFile(script, []byte("echo "+strings.Repeat("02ff", 16)), 0o600))
	converted("command")
	u.Daemon.Stop()
	wantEncrypted(t, u)

	file := keyFileBlock(t, u, "01ff")
	u.Settings = file + "old_" + command
	u.Start()
	converted("file")
	wantWords(t, finding(t, u, "encryption"), "no longer needed", "a copy of the card has both")
	u.Daemon.Stop()

	u.Settings = file
	Refused(t, u.Command("keystore", "decrypt"), "old_keystore_key")
	u.Settings = "old_" + file
	Refused(t, u.Command("keystore", "encrypt"), "names no key")
	u.Start()
	converted("")
}

func TestKillsInAConversion(t *testing.T) {
	t.Parallel()
	aa, chip := StartAuthority(t, lenient), tpmtest.New(t).PowerOn()
	u := aa.Enrol("car")
	plain, file, tpm := filesOf(t, u), keyFileBlock(t, u, "01ff"), tpmBlock(chip)
	tr := &trial{Rand: rand.New(rand.NewPCG(5, 0)), t: t, pause: 1}
	stages := map[string]int{}
	for round := 0; round < 8 || len(stages) < 3 || tr.midWrite == 0; round++ {
		if round == 100 {
			t.Fatalf("the kills fell only in %v, %d in a write", stages, tr.midWrite)
		}
		for _, step := range []struct{ name, command, settings string }{
			{"encrypting", "encrypt", file}, {"changing the key", "encrypt", tpm + "old_" + file}, {"decrypting", "decrypt", "old_" + tpm},
		} {
			u.Settings = step.settings
			w := newWatch(t, u.Keystore)
			p := Start(t, u.Command("keystore", step.command))
			if tr.kill(u, p, w, 2*len(plain)+6, p.Ended) && p.Stdout() == "" {
				stages[step.name]++
			}
			if u.Run("keystore", step.command); step.command == "encrypt" {
				wantEncrypted(t, u)
			}
		}
		if !maps.Equal(plain, filesOf(t, u)) {
			t.Fatalf("round %d changed the keystore", round)
		}
	}
	t.Logf("kills inside the work: %v, %d in a write", stages, tr.midWrite)
}
