package keystore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/crypto/blake2b"
	"golang.org/x/crypto/chacha20poly1305"

	"github.com/v2vauth/obud/internal/testutil"
)

// A board seals by adding its number to each byte, so another board unseals a wrong key.
type board byte

const absent board = 0

var errAbsent = errors.New("the board is absent")

func (board) Kind() string { return "board" }

func (b board) Seal(_ context.Context, key Key) ([]byte, error) {
	if b == absent {
		return nil, errAbsent
	}
	for i := range key {
		key[i] += byte(b)
	}
	return key[:], nil
}

func (b board) Unseal(ctx context.Context, sealed []byte) (Key, error) {
	key, err := (-b).Seal(ctx, Key(sealed))
	if err != nil {
		return Key{}, err
	}
	return Key(key), nil
}

var onFirst, onSecond = Sealers{Current: board(1)}, Sealers{Current: board(2)}

func (r *rig) unlock(with Sealers) {
	r.t.Helper()
	r.reopen()
	testutil.OK(r.t, r.Unlock(r.t.Context(), with))
	r.unit = testutil.Must(r.Unit())
}

func (r *rig) convert(with Sealers) {
	r.t.Helper()
	r.unlock(with)
	testutil.OK(r.t, r.Convert(r.t.Context(), nil))
}

// contents returns the body of every file but the key's, by path.
func (r *rig) contents() map[string]string {
	r.t.Helper()
	bodies := map[string]string{}
	for _, f := range testutil.Must(r.dir.tree()) {
		for _, name := range testutil.Must(f.list()) {
			if isConvertible(name) {
				body, err := f.load(name)
				testutil.OK(r.t, err)
				bodies[f.file(name)] = string(body)
			}
		}
	}
	return bodies
}

// hidden requires that no file shows what it holds.
func (r *rig) hidden() {
	r.t.Helper()
	files := r.snapshot()
	for path, body := range r.contents() {
		if len(body) >= 5 && strings.Contains(files[path], body[len(body)-5:]) {
			r.t.Errorf("%s is readable", path)
		}
	}
	if plain := testutil.Must(r.Unencrypted()); len(plain) > 0 {
		r.t.Errorf("not encrypted: %q", plain)
	}
}

func TestAnEncryptedFileIsAsDocumented(t *testing.T) {
	r := newRig(t)
	r.convert(onFirst)
	stored := testutil.Must(parseKeyFile(testutil.Must(unwrap("key", testutil.Must(os.ReadFile(r.file("key")))))))
	key := testutil.Must(board(1).Unseal(t.Context(), stored.Keys[0].Sealed))
	id := blake2b.Sum256(slices.Concat([]byte("obud keystore key id\x00"), key[:]))

	data := testutil.Must(os.ReadFile(r.file("outer.note")))
	body, err := testutil.Must(chacha20poly1305.NewX(key[:])).Open(nil, data[13:37], data[37:len(data)-16], []byte("outer.note"))
	if err != nil || string(body) != "outer" || string(data[:5]) != "OBUD\x81" || !bytes.Equal(data[5:13], id[:8]) || !bytes.Equal(stored.Keys[0].ID, id[:8]) {
		t.Errorf("the file is %x: %v", data, err)
	}
	// An obud without encryption takes any other version with a good checksum for a newer one.
	if end := len(data) - checksumSize; !bytes.Equal(data[end:], checksum("outer.note", data[:end])) {
		t.Error("the checksum is not that of every version")
	}
	if shown := fmt.Sprintf("%v %x %s", key, key, key); shown != "[secret] [secret] [secret]" {
		t.Errorf("a key prints as %s", shown)
	}
}

func TestConvertingThereAndBackChangesNothing(t *testing.T) {
	r := newRig(t)
	testutil.OK(t, r.SetNote("empty", []byte{}))
	files, bodies := r.snapshot(), r.contents()
	r.convert(onFirst)
	r.hidden()
	firstKey := r.snapshot()[r.file("key")]

	r.convert(Sealers{Current: board(2), Old: board(1)})
	r.unlock(onSecond)
	if r.hidden(); !maps.Equal(bodies, r.contents()) || r.Encryption() != (Encryption{Kind: "board"}) || testutil.Must(r.Note("empty")) == nil {
		t.Errorf("under the second key it is %+v", r.Encryption())
	}
	// Flash may keep the first key's file, which must not open the new ones.
	secondKey := r.snapshot()[r.file("key")]
	testutil.OK(t, os.WriteFile(r.file("key"), []byte(firstKey), 0o600))
	testutil.WantText(t, r.Unlock(t.Context(), onFirst), "another keystore's")
	testutil.OK(t, os.WriteFile(r.file("key"), []byte(secondKey), 0o600))

	if r.convert(Sealers{Old: board(2)}); !maps.Equal(files, r.snapshot()) || r.Encryption() != (Encryption{}) {
		t.Errorf("decrypted, it is %+v, with %q", r.Encryption(), slices.Sorted(maps.Keys(r.snapshot())))
	}
}

func TestWithoutItsKeyNothingIsReadOrChanged(t *testing.T) {
	r := newRig(t)
	r.convert(onFirst)
	unit := r.unit.Enrolment
	refuses := func(with Sealers, words string) {
		t.Helper()
		before := r.snapshot()
		r.reopen()
		reader := testutil.Must(OpenReadOnly(r.path))
		for i, err := range []error{
			r.Unlock(t.Context(), with), r.Convert(t.Context(), nil), testutil.Err(r.Unit()), testutil.Err(r.Enrol(unit)), testutil.Err(r.KeyFor(laterToken)),
			testutil.Err(r.Note("outer")), r.SetNote("outer", nil), r.SetNote("new", []byte("x")), reader.Unlock(t.Context(), with), testutil.Err(reader.Unit()),
		} {
			if testutil.WantText(t, err, words, "set-aside"); !errors.Is(err, ErrEncrypted) || lost(err) || errors.Is(err, ErrNotEnrolled) {
				t.Errorf("use %d: %v", i, err)
			}
		}
		if testutil.Must(r.Scrub()); !maps.Equal(before, r.snapshot()) {
			t.Errorf("with %v the keystore changed", with)
		}
	}
	refuses(Sealers{}, `keystore_key "board"`)
	refuses(onSecond, "another key")
	refuses(Sealers{Current: absent}, "absent")
	refuses(Sealers{Current: absent, Old: board(2)}, "absent; and for old_keystore_key")
	testutil.OK(t, r.Unlock(t.Context(), onFirst)) // the same Store, once the key has come
	testutil.Must(r.Unit())

	r.damage("key")
	r.unlock(onFirst)
	r.damage("key.copy")
	r.damage("key")
	refuses(onFirst, "`key` and `key.copy` are missing, damaged")
}

func TestACutOffConversionCarriesOnOrGoesBack(t *testing.T) {
	for _, change := range []Sealers{onSecond, {Current: board(2), Old: board(1)}, {Old: board(1)}} {
		for cut, finished := 0, false; !finished; cut++ {
			r := newRig(t)
			bodies := r.contents()
			if change.Old != nil {
				r.convert(onFirst)
			}
			r.unlock(change)
			ctx, cancel := context.WithCancel(t.Context())
			batches := 0
			finished = r.Convert(ctx, func(int, int) {
				if batches++; batches > cut {
					cancel()
				}
			}) == nil
			cancel()
			if files := r.snapshot(); len(testutil.Must(r.Unencrypted())) < len(bodies) && !isEncrypted([]byte(files[r.file("unit")])) {
				t.Fatal("an obud without encryption would start on encrypted files")
			}

			next := change
			if cut%2 == 1 {
				next = Sealers{Current: change.Old, Old: change.Current}
			}
			r.convert(next)
			r.unlock(Sealers{Current: next.Current})
			if !maps.Equal(bodies, r.contents()) || r.Encryption().Converting {
				t.Fatalf("%v, cut after %d batches: %+v", change, cut, r.Encryption())
			}
			if next.Current != nil {
				r.hidden()
			}
		}
	}
}

func TestWritesDuringAConversionAreKeptAndEncrypted(t *testing.T) {
	r := newRig(t)
	r.unlock(onFirst)
	var users sync.WaitGroup
	users.Go(func() { testutil.OK(t, r.unit.Put(credentials(firstPeriod+3, 50))) })
	users.Go(func() {
		for i := range 20 {
			testutil.OK(t, r.SetNote("outer", fmt.Append(nil, "version ", i)))
			testutil.Must(r.unit.Reports.Add([]byte("another report")))
		}
	})
	users.Go(func() {
		for range 200 {
			testutil.Must(r.unit.Credential(firstPeriod))
		}
	})
	testutil.OK(t, r.Convert(t.Context(), nil))
	users.Wait()
	r.unlock(onFirst)
	if r.hidden(); string(testutil.Must(r.Note("outer"))) != "version 19" || len(testutil.Must(r.unit.Reports.List())) != 21 {
		t.Error("a write was lost")
	}
}

// fickle gives another key at each call, as a command that prints random bytes would.
type fickle struct{ board }

func (f *fickle) Seal(ctx context.Context, key Key) ([]byte, error) {
	defer func() { f.board++ }()
	return f.board.Seal(ctx, key)
}

func TestNothingIsEncryptedUnderAKeyThatDoesNotComeBack(t *testing.T) {
	for words, sealer := range map[string]Sealer{"absent": absent, "the same each time": &fickle{1}} {
		r := newRig(t)
		before := r.snapshot()
		r.unlock(Sealers{Current: sealer}) // it runs on, without encryption
		testutil.WantText(t, r.Convert(t.Context(), nil), words)
		testutil.WantText(t, testutil.Err(r.KeyFor(laterToken)), words) // but takes no new secret
		if !maps.Equal(before, r.snapshot()) || !r.Encryption().Converting {
			t.Errorf("%s: the keystore changed, or is %+v", words, r.Encryption())
		}
	}
}

func TestAConversionLeavesNoSecretBehind(t *testing.T) {
	r := newRig(t)
	damaged := r.damage("keys-*/periods/" + numbered(firstPeriod))
	backup, theirs := filepath.Join(t.TempDir(), "backup"), filepath.Join(r.path, "unit.bak")
	unit := testutil.Must(os.ReadFile(r.file("unit")))
	testutil.OK(t, os.WriteFile(theirs, unit, 0o600))
	testutil.OK(t, os.Link(r.file("unit.copy"), backup))
	replaced := testutil.Must(os.Open(r.file("unit")))
	defer replaced.Close()

	r.convert(onFirst)
	left := make([]byte, len(unit))
	if testutil.Must(replaced.Read(left)); bytes.Count(left, []byte{0}) != len(left) {
		t.Error("the old enrolment's blocks were not overwritten")
	}
	if _, err := os.Stat(damaged); err == nil {
		t.Error("a damaged credential stays, and is mostly readable")
	}
	if plain := testutil.Must(r.Unencrypted()); !slices.Equal(plain, []string{theirs}) || len(testutil.Must(os.ReadFile(backup))) != len(unit) ||
		testutil.Err(unwrap("unit.copy", testutil.Must(os.ReadFile(backup)))) != nil {
		t.Errorf("the operator's own copies must be left, and %s listed; got %q", theirs, plain)
	}
}

func TestDamageToAnEncryptedFileIsStillDamage(t *testing.T) {
	r, other := newRig(t), newRig(t)
	r.convert(onFirst)
	other.convert(onFirst)
	testutil.WantText(t, func() error { r.damage("unit"); return testutil.Must(r.Unit()).Damage }(), "unit: the file is damaged")
	body := testutil.Must(unwrap("outer.note", testutil.Must(os.ReadFile(r.file("outer.note")))))
	body[len(body)-1] ^= 1
	for _, data := range [][]byte{
		wrapAs(formatVersion|encryptedFlag, "outer.note", body).Data, wrapAs(formatVersion|encryptedFlag, "outer.note", body[:9]).Data,
		testutil.Must(os.ReadFile(other.file("outer.note"))),
	} {
		testutil.OK(t, os.WriteFile(r.file("outer.note"), data, 0o600))
		testutil.WantErr(t, testutil.Err(r.Note("outer")), ErrDamaged)
		testutil.OK(t, r.SetNote("outer", []byte("again")))
	}
}

func TestAnImageThatWasStartedOnAnotherBoardEnrols(t *testing.T) {
	r := &rig{t: t, path: t.TempDir()}
	r.Store = testutil.Must(Open(r.path))
	defer func() { r.Close() }()
	testutil.OK(t, r.Unlock(t.Context(), onFirst))
	_, forget, err := r.TryToken(token) // which encrypts, with no call to Convert
	testutil.OK(t, err)
	r.hidden()
	r.reopen()
	testutil.WantErr(t, testutil.Must(OpenReadOnly(r.path)).Unlock(t.Context(), onSecond), ErrEncrypted) // that key may be enrolled
	testutil.OK(t, forget())

	testutil.OK(t, r.Unlock(t.Context(), onSecond))
	testutil.Must(r.Enrol(enrolment(issuer(), testutil.Must(r.KeyFor(token)), 1)))
	r.unlock(onSecond)
	r.hidden()
}

func TestSettingAsideErasesNothing(t *testing.T) {
	r := newRig(t)
	r.convert(onFirst)
	r.reopen()
	aside := testutil.Must(r.SetAside())
	r.reopen()
	testutil.WantErr(t, testutil.Err(r.Unit()), ErrNotEnrolled)
	testutil.Must(r.Enrol(enrolment(issuer(), testutil.Must(r.KeyFor(laterToken)), 2)))

	r.path = aside
	if r.unlock(onFirst); r.unit.Generation != 1 || len(r.contents()) != 11 {
		t.Errorf("what was set aside has generation %d, and %d files", r.unit.Generation, len(r.contents()))
	}
}

func FuzzParseKeyFile(f *testing.F) {
	f.Add([]byte(`{"keys":[{"id":"AAAAAAAAAAA=","kind":"tpm","sealed":"AA=="}],"converting":true}`))
	f.Add([]byte(`{"keys":[null]}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		if k, err := parseKeyFile(body); err == nil && (len(k.Keys[0].ID) != keyIDSize || strings.ContainsAny(k.Keys[0].Kind, "\x1b\n")) {
			t.Errorf("%q gives %+v", body, k)
		}
	})
}

func FuzzDecrypt(f *testing.F) {
	key := newFileKey(Key{1})
	keys := &keySet{all: []*fileKey{key}, write: key}
	f.Add(append(key.id, make([]byte, 50)...))
	f.Fuzz(func(t *testing.T, body []byte) {
		if _, _, err := keys.decrypt("1", body); err == nil {
			t.Errorf("%x decrypts", body)
		}
		if plain, _, err := keys.decrypt("1", testutil.Must(unwrap("1", keys.wrap("1", body).Data))); err != nil || !bytes.Equal(plain, body) {
			t.Errorf("%x came back as %x: %v", body, plain, err)
		}
	})
}
