package keysource

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/text/encoding/unicode"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/keystore"
)

func savedForms(key []byte) []string {
	digits := hex.EncodeToString(key)
	return []string{
		string(key), string(key) + "\n", string(key) + "\r\n",
		digits, digits + "\n", "\uFEFF" + strings.ToUpper(digits) + "\r\n", "0x" + digits, `"` + digits + "\" \r\n",
		digits[:60] + "\n" + digits[60:] + "\n", fmt.Sprintf("% x\n", key), strings.ReplaceAll(fmt.Sprintf("% X", key), " ", ":"),
		testutil.Must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(digits + "\r\n")),
		base64.StdEncoding.EncodeToString(key) + "\n", base64.RawURLEncoding.EncodeToString(key),
	}
}

func TestAKeyReadsTheSameHoweverItIsSaved(t *testing.T) {
	random, key := rand.NewChaCha8([32]byte{}), make([]byte, keySize)
	// A raw key may start or end as text does.
	edges := []string{"", "\xff\xfe", "\xef\xbb\xbf", "a\x00", "\n", "\r\n", " "}
	for i := range 700 {
		testutil.Must(random.Read(key))
		edge := edges[i%len(edges)]
		copy(key[i%2*(keySize-len(edge)):], edge)
		for _, saved := range savedForms(key) {
			if got, err := parseKey([]byte(saved)); err != nil || !bytes.Equal(got, key) {
				t.Fatalf("%q reads as %x: %v", saved, got, err)
			}
		}
	}
}

func TestWhatIsNotAKeyIsRefused(t *testing.T) {
	digits := hex.EncodeToString(secret[:])
	for saved, words := range map[string]string{
		"":                                  "nothing",
		"\uFEFF\r\n":                        "nothing",
		"correct horse battery staple 31\n": "password",
		"contraseña correcta de caballo\n":  "password",
		digits[:32]:                         "64 hexadecimal digits",
		digits[:63]:                         "64 hexadecimal digits",
		digits + digits:                     "64 hexadecimal digits",
		strings.Repeat("0", 64):             "not been programmed",
		strings.Repeat("\xff", 32):          "not been programmed",
		strings.Repeat("\x01\x02", 8):       "16 bytes",
		strings.Repeat("a", maxSupplied+1):  "over 4096 bytes",
	} {
		_, err := parseKey([]byte(saved))
		if testutil.WantText(t, err, words); len(saved) > 8 && strings.Contains(err.Error(), saved[:8]) {
			t.Errorf("%q quotes its input", err)
		}
	}
}

func TestAKeyFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "key")
	s := (&Config{Kind: File, Path: path, Timeout: testutil.Patience}).Sealer()
	testutil.WantText(t, testutil.Err(s.Seal(t.Context(), secret)), path, "does not exist")
	testutil.OK(t, os.WriteFile(path, []byte(strings.Repeat("01ff", 16)), 0o600))
	sealed := testutil.Must(s.Seal(t.Context(), secret))
	testutil.OK(t, os.WriteFile(path, bytes.Repeat([]byte{1, 0xff}, 16), 0o600))
	unseals(t, s, sealed)
	testutil.WantText(t, testutil.Err(s.Unseal(t.Context(), sealed[:9])), "different key")
	testutil.OK(t, os.WriteFile(path, []byte(strings.Repeat("02ff", 16)), 0o600))
	testutil.WantText(t, testutil.Err(s.Unseal(t.Context(), sealed)), path, "different key")

	testutil.OK(t, os.Remove(path))
	testutil.OK(t, unix.Mkfifo(path, 0o600)) // which nobody writes
	s = (&Config{Kind: File, Path: path, Timeout: 10 * time.Millisecond}).Sealer()
	testutil.WantText(t, testutil.Err(s.Unseal(t.Context(), sealed)), "no answer in 10ms")
}

func TestAKeyCommand(t *testing.T) {
	shell := func(timeout time.Duration, script string) keystore.Sealer {
		return (&Config{Kind: Command, Command: []string{"/bin/sh", "-c", script}, Timeout: timeout}).Sealer()
	}
	digits := strings.Repeat("01ff", 16)
	good := shell(testutil.Patience, "echo a remark >&2; echo "+digits)
	sealed := testutil.Must(good.Seal(t.Context(), secret))
	unseals(t, good, sealed)
	for script, words := range map[string]string{
		"echo " + digits + "; printf 'first\\nno \\033firmware\\n' >&2; exit 3": `exit status 3: "no \x1bfirmware"`,
		"true":                      "gives nothing",
		"head -c 1000000 /dev/zero": "over 4096 bytes",
	} {
		_, err := shell(testutil.Patience, script).Unseal(t.Context(), sealed)
		if testutil.WantText(t, err, "/bin/sh", words); strings.Contains(err.Error(), digits) {
			t.Errorf("%q has the key", err)
		}
	}

	pidFile := filepath.Join(t.TempDir(), "pid")
	_, err := shell(time.Second, "sleep 600 & echo $! >"+pidFile+"; wait").Unseal(t.Context(), sealed)
	testutil.WantText(t, err, "no answer in 1s")
	pid := strings.TrimSpace(string(testutil.Must(os.ReadFile(pidFile))))
	testutil.Await(t, "the command's child to end", func() bool {
		commandLine, _ := os.ReadFile("/proc/" + pid + "/cmdline")
		return len(commandLine) == 0
	})
}

func FuzzParseKey(f *testing.F) {
	for _, saved := range savedForms(bytes.Repeat([]byte{1, 0xff}, 16)) {
		f.Add([]byte(saved))
	}
	f.Fuzz(func(t *testing.T, saved []byte) {
		key, err := parseKey(saved)
		if err != nil {
			return
		}
		if again, err := parseKey([]byte(hex.EncodeToString(key))); len(key) != keySize || err != nil || !bytes.Equal(again, key) {
			t.Errorf("%q gives %x, which does not read back: %v", saved, key, err)
		}
	})
}
