package uplink

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"strings"
	"testing"
)

var sampleToken = Token{
	Addresses: []string{"aa.example.org:7447", "[2001:db8::1]:443"},
	Authority: bytes.Repeat([]byte{0xAA}, 32),
	Secret:    Secret{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15},
}

// sampleWord was made from the layout in docs/uplink.md by another program.
const sampleWord = "obud1_abokvkvkvkvkvkvkvkvkvkvkvkvkvkvkvkvkvkvkvkvkvkvkvkvkvkqaaebagbafaydqqcikbmga2dqpcnqwcltfpbqw24dmmuxg64thhi3tinbxcfntembqge5giyryhi5dcxj2gq2dg764jnoq"

func TestTokenAsPeoplePasteIt(t *testing.T) {
	word := sampleToken.Encode()
	if word != sampleWord || !regexp.MustCompile(`^[a-z0-9_]+$`).MatchString(word) {
		t.Fatalf("encoded as %s", word)
	}
	for _, pasted := range []string{
		word, " \t" + word + "\r\n", "\uFEFF" + word + "\u00A0", strings.ToUpper(word),
		`"` + word + `"`, word[:72] + "\n  " + word[72:],
	} {
		if got, err := ParseToken(pasted); err != nil || !reflect.DeepEqual(got, sampleToken) {
			t.Errorf("ParseToken(%q) = %v, %v", pasted, got, err)
		}
	}
}

func TestTokenFaultsAreNamed(t *testing.T) {
	const prefix = len("obud1_")
	for n := prefix; n < len(sampleWord); n++ {
		if _, err := ParseToken(sampleWord[:n]); !errors.Is(err, errTokenShort) {
			t.Errorf("first %d characters: %v", n, err)
		}
		for _, c := range "a7b-" {
			if altered := sampleWord[:n] + string(c) + sampleWord[n+1:]; altered != sampleWord {
				if _, err := ParseToken(altered); err == nil {
					t.Errorf("character %d changed to %c passed", n, c)
				}
			}
		}
	}
	for input, want := range map[string]string{
		"":                        "empty",
		sampleWord[3:]:            "not an enrolment token",
		sampleWord + "a":          "wrong or extra character",
		"obud2" + sampleWord[5:]:  "version 2",
		strings.Repeat("a", 9000): "not an enrolment token",
	} {
		_, err := ParseToken(input)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), sampleWord[60:80]) {
			t.Errorf("%.20q: got %v, want %q", input, err, want)
		}
	}
}

func TestFormattingHidesTheSecret(t *testing.T) {
	for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%x", "%d"} {
		other := sampleToken
		other.Secret = NewSecret()
		if fmt.Sprintf(verb, sampleToken) != fmt.Sprintf(verb, other) {
			t.Errorf("%s shows the secret", verb)
		}
	}
}

func TestCheckAddresses(t *testing.T) {
	for address, ok := range map[string]bool{
		"localhost:1": true, "10.0.0.1:7447": true, "[fe80::1%eth0]:7447": true, "aa.example.org.:443": true,
		"aa": false, ":7447": false, "0.0.0.0:7447": false, "[::]:7447": false, "aa:0": false, "aa:65536": false,
		"https://aa:443": false, "a a:1": false, "aa:http": false,
	} {
		if err := CheckAddresses([]string{address}); (err == nil) != ok {
			t.Errorf("%q: %v", address, err)
		}
	}
}

func FuzzParseToken(f *testing.F) {
	f.Add(sampleWord)
	f.Add(sampleWord[:100])
	f.Fuzz(func(t *testing.T, s string) {
		token, err := ParseToken(s)
		if err != nil {
			return
		}
		if again, err := ParseToken(token.Encode()); err != nil || !reflect.DeepEqual(again, token) {
			t.Fatalf("does not survive encoding: %v", err)
		}
	})
}
