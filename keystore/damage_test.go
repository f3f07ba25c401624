package keystore

import (
	"bytes"
	"encoding/hex"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/v2vauth/obud/internal/atomicfile"
	"github.com/v2vauth/obud/internal/testutil"
)

// The checksum is from Python's hashlib.
func TestTheFormatIsAsDocumented(t *testing.T) {
	const want = "4f42554401" + "626f6479" + "fa9e989334eca34241cbc0bdaffc8180"
	if got := hex.EncodeToString(wrap("a.note", []byte("body")).Data); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestEveryChangeToAFileIsDamage(t *testing.T) {
	good := wrap("1", []byte("body")).Data
	bad := [][]byte{wrap("2", []byte("body")).Data, append(slices.Clone(good), 0), make([]byte, len(good))}
	for i := range 8 * len(good) { // the version's bits too
		flipped := slices.Clone(good)
		flipped[i/8] ^= 1 << (i % 8)
		bad = append(bad, flipped, good[:i/8])
	}
	for _, data := range bad {
		if _, err := unwrap("1", data); !errors.Is(err, ErrDamaged) {
			t.Errorf("%x: %v", data, err)
		}
	}
}

// kinds gives, for a file of each kind, how it is read and how it is replaced.
var kinds = map[string]struct{ read, replace func(r *rig) error }{
	"outer.note": {
		func(r *rig) error { return testutil.Err(r.Note("outer")) },
		func(r *rig) error { return r.SetNote("outer", []byte("new")) },
	},
	"keys-*/inner.note": {
		func(r *rig) error { return testutil.Err(r.unit.Note("inner")) },
		func(r *rig) error { return r.unit.SetNote("inner", nil) },
	},
	"keys-*/periods/" + numbered(firstPeriod): {
		func(r *rig) error { return testutil.Err(r.unit.Credential(firstPeriod)) },
		func(r *rig) error { return r.unit.Put(credentials(firstPeriod, 1)) },
	},
	"fleet-*/blacklist/1": {read: func(r *rig) error { return testutil.Err(r.unit.Blacklist.Read(1)) }},
	"fleet-*/reports/1":   {read: func(r *rig) error { return testutil.Err(r.unit.Reports.Read(1)) }},
}

func TestADamagedFileIsNamedAndCanBeReplaced(t *testing.T) {
	r := newRig(t)
	for pattern, kind := range kinds {
		path := r.damage(pattern)
		err := kind.read(r)
		if testutil.WantText(t, err, path); !errors.Is(err, ErrDamaged) {
			t.Errorf("%s: %v", pattern, err)
		}
		if kind.replace != nil {
			testutil.OK(t, kind.replace(r))
			testutil.OK(t, kind.read(r))
		}
	}
}

func TestANewerFileIsRefusedByNameAndKept(t *testing.T) {
	refuses := func(t *testing.T, pattern string, uses ...func(*rig) error) {
		r := newRig(t)
		path := r.upgrade(pattern)
		before := r.snapshot()
		r.reopen()
		for _, use := range uses {
			if use == nil {
				continue
			}
			err := use(r)
			if testutil.WantText(t, err, path, "version 2", "upgrade obud"); errors.Is(err, ErrDamaged) || errors.Is(err, ErrNotEnrolled) {
				t.Errorf("%s is taken for lost: %v", pattern, err)
			}
		}
		if !maps.Equal(before, r.snapshot()) {
			t.Errorf("with a newer %s, the keystore changed", pattern)
		}
	}
	for pattern, kind := range kinds {
		refuses(t, pattern, kind.read, kind.replace)
	}
	for _, suffix := range []string{"", ".copy"} {
		refuses(t, "seeds"+suffix, func(r *rig) error { return testutil.Err(r.KeyFor(token)) })
		refuses(t, "unit"+suffix, func(r *rig) error { return testutil.Err(r.Unit()) }, func(r *rig) error { return testutil.Err(r.Enrol(r.unit.Enrolment)) })
	}
}

func TestEitherCopyMendsTheOther(t *testing.T) {
	r := newRig(t)
	before := r.snapshot()
	for _, name := range []string{"unit", "unit.copy", "seeds", "seeds.copy"} {
		path := r.damage(name)
		testutil.WantText(t, testutil.Must(r.Unit()).Damage, path+": the file is damaged")
		if !maps.Equal(before, r.snapshot()) {
			t.Fatalf("a damaged %s was not mended", name)
		}
		testutil.OK(t, os.Remove(path)) // as a crash between the two leaves it
		if testutil.OK(t, testutil.Must(r.Unit()).Damage); !maps.Equal(before, r.snapshot()) {
			t.Fatalf("a missing %s was not mended", name)
		}
	}
}

func TestWithNoGoodCopyTheTokenEnrolsAgain(t *testing.T) {
	for _, removed := range []string{"", "unit", "unit.copy"} {
		r := newRig(t)
		words := []string{"obud enroll"}
		for _, name := range []string{"unit", "unit.copy"} {
			if path := r.damage(name); name == removed {
				testutil.OK(t, os.Remove(path))
			} else {
				words = append(words, path+": the file is damaged")
			}
		}
		_, err := r.Unit()
		if testutil.WantText(t, err, words...); !errors.Is(err, ErrDamaged) {
			t.Errorf("got %v", err)
		}
		u := testutil.Must(r.Enrol(enrolment(issuer(), testutil.Must(r.KeyFor(token)), 1)))
		if !u.Key.Equal(r.unit.Key) || len(testutil.Must(u.Periods())) != 3 || len(testutil.Must(u.Reports.List())) != 1 {
			t.Error("the unit lost its key, credentials or reports")
		}
	}
}

func TestAUnitRunsWithoutItsSeed(t *testing.T) {
	r := newRig(t)
	first, other := r.damage("seeds"), r.damage("seeds.copy")
	testutil.WantText(t, testutil.Must(r.Unit()).Damage, first, other)
	if key := testutil.Must(r.KeyFor(laterToken)); !key.Equal(testutil.Must(r.KeyFor(laterToken))) {
		t.Error("the new seed was not kept")
	}
	testutil.OK(t, testutil.Must(r.Unit()).Damage)
}

func TestARejoinCutOffBetweenTheCopiesHolds(t *testing.T) {
	r := newRig(t)
	old := testutil.Must(os.ReadFile(r.file("unit.copy")))
	testutil.Must(r.Enrol(enrolment(issuer(), testutil.Must(r.KeyFor(laterToken)), 2)))
	testutil.OK(t, os.WriteFile(r.file("unit.copy"), old, 0o600))
	for range 2 {
		if got := testutil.Must(r.Unit()).Generation; got != 2 {
			t.Fatalf("the generation is %d", got)
		}
		r.damage("unit")
	}
}

func TestOpenSweepsUpAfterACrash(t *testing.T) {
	r := newRig(t)
	theirs := filepath.Join(r.path, "backups")
	testutil.OK(t, os.Mkdir(theirs, 0o700))
	testutil.OK(t, os.WriteFile(filepath.Join(theirs, atomicfile.TempPrefix+"1"), nil, 0o600))
	before := r.snapshot()
	for _, dir := range []string{".", "keys-*", "keys-*/periods", "fleet-*/blacklist", "fleet-*/reports"} {
		testutil.OK(t, os.WriteFile(filepath.Join(r.file(dir), atomicfile.TempPrefix+"1"), []byte("OBU"), 0o600))
	}
	if r.reopen(); !maps.Equal(before, r.snapshot()) {
		t.Errorf("the keystore holds %q", slices.Sorted(maps.Keys(r.snapshot())))
	}
}

func TestACredentialMustBeItsFilesPeriod(t *testing.T) {
	r := newRig(t)
	for _, body := range [][]byte{testutil.Must(credentials(6, 1)[0].MarshalBinary()), {1, 2, 3}} {
		testutil.OK(t, r.unit.periods.write("5", body))
		testutil.WantText(t, testutil.Err(r.unit.Credential(5)), r.file("keys-*/periods/5"), "damaged")
	}
}

func TestARecordNamesTheEarlierOneThatVanished(t *testing.T) {
	r := newRig(t)
	q, first := r.unit.Blacklist, r.file("fleet-*/blacklist/1")
	n := testutil.Must(q.AddAfter(1, []byte("next")))
	testutil.Must(q.Read(n))
	testutil.OK(t, os.Remove(first))
	record, err := q.Read(n)
	if testutil.WantText(t, err, first); string(record) != "next" || !errors.Is(err, ErrDamaged) {
		t.Errorf("got %q, %v", record, err)
	}
}

func FuzzUnwrap(f *testing.F) {
	f.Add("unit", wrap("unit", []byte("body")).Data)
	f.Add("", []byte(magic))
	f.Fuzz(func(t *testing.T, name string, data []byte) {
		if body, err := unwrap(name, data); err == nil && !bytes.Equal(wrap(name, body).Data, data) {
			t.Errorf("%x is a second encoding of %x", data, body)
		}
		if body, err := unwrap(name, wrap(name, data).Data); err != nil || !bytes.Equal(body, data) {
			t.Errorf("%x came back as %x: %v", data, body, err)
		}
	})
}

func FuzzParseEnrolment(f *testing.F) {
	s := testutil.Must(Open(f.TempDir()))
	defer s.Close()
	testutil.Must(s.Enrol(enrolment(issuer(), testutil.Must(s.KeyFor(token)), 1)))
	f.Add(testutil.Must(s.dir.read(unitFile)))
	f.Add([]byte(`{"key":"c2hvcnQ="}`))
	f.Add([]byte(`null`))
	f.Fuzz(func(t *testing.T, body []byte) {
		if e, err := parseEnrolment(body); err == nil && (len(e.Key.Seed()) != 32 || e.Identity.Params().Validate() != nil) {
			t.Errorf("%q gives an enrolment that cannot be used", body)
		}
	})
}
