package keystore

import (
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"

	"github.com/v2vauth/obud/internal/atomicfile"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/pseudonym"
)

func TestEverythingSurvivesReopening(t *testing.T) {
	r := newRig(t)
	want := r.unit.Enrolment
	r.reopen()
	u := testutil.Must(r.Unit())
	if !u.Key.Equal(want.Key) || u.Name != want.Name || u.Generation != 1 || !slices.Equal(u.Addresses, want.Addresses) || u.Damage != nil ||
		!bytes.Equal(testutil.Must(u.Identity.MarshalBinary()), testutil.Must(want.Identity.MarshalBinary())) {
		t.Errorf("the enrolment came back as %q, %d, %q (%v)", u.Name, u.Generation, u.Addresses, u.Damage)
	}
	for _, c := range credentials(firstPeriod, 3) {
		if !bytes.Equal(testutil.Must(testutil.Must(u.Credential(c.Period())).MarshalBinary()), testutil.Must(c.MarshalBinary())) {
			t.Errorf("period %d changed", c.Period())
		}
	}
	for want, got := range map[string][]byte{
		"outer": testutil.Must(r.Note("outer")), "inner": testutil.Must(u.Note("inner")), "entry": testutil.Must(u.Blacklist.Read(1)), "report": testutil.Must(u.Reports.Read(1)),
	} {
		if string(got) != want {
			t.Errorf("%q came back as %q", want, got)
		}
	}
}

func TestEverythingIsPrivate(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0))
	r := newRig(t)
	seen := 0
	testutil.OK(t, filepath.WalkDir(r.path, func(path string, d fs.DirEntry, err error) error {
		want := fs.FileMode(0o600)
		if seen++; d.IsDir() {
			want = fs.ModeDir | 0o700
		}
		if got := testutil.Must(d.Info()).Mode(); got != want {
			t.Errorf("%s is %v", path, got)
		}
		return err
	}))
	if seen != 18 {
		t.Errorf("there are %d files and directories; docs/keystore.md lists the kinds", seen)
	}
}

func TestOneWriterAtATime(t *testing.T) {
	r := newRig(t)
	inFlight := filepath.Join(r.path, atomicfile.TempPrefix+"1")
	testutil.OK(t, os.WriteFile(inFlight, nil, 0o600))
	_, err := Open(r.path)
	if testutil.WantText(t, err, r.path); !errors.Is(err, ErrLocked) {
		t.Errorf("got %v", err)
	}
	testutil.Must(os.Stat(inFlight))
	r.reopen()
}

func TestTheLockIsNeverALink(t *testing.T) {
	dir := t.TempDir()
	target := filepath.Join(t.TempDir(), "elsewhere")
	testutil.OK(t, os.Symlink(target, filepath.Join(dir, "lock")))
	_, err := Open(dir)
	testutil.WantText(t, err, "lock")
	if _, err := os.Stat(target); err == nil {
		t.Error("Open made a file outside the keystore")
	}
}

func TestReadOnlyChangesNothing(t *testing.T) {
	r := newRig(t) // which stays open, as a daemon would
	damaged := r.damage("unit")
	testutil.OK(t, os.WriteFile(filepath.Join(r.path, atomicfile.TempPrefix+"1"), nil, 0o600))
	testutil.OK(t, os.CopyFS(filepath.Join(r.path, "keys-0123456789abcdef"), os.DirFS(r.file("keys-*"))))
	before := r.snapshot()

	s := testutil.Must(OpenReadOnly(r.path))
	u := testutil.Must(s.Unit())
	testutil.WantText(t, u.Damage, damaged)
	testutil.Must(u.Credential(firstPeriod))
	_, enrolErr := s.Enrol(u.Enrolment)
	_, addErr := u.Reports.Add([]byte("more"))
	for i, err := range []error{
		enrolErr, addErr, u.Put(credentials(0, 1)), u.Erase([]pseudonym.Period{firstPeriod}),
		u.Blacklist.Remove(1), s.SetNote("outer", nil), u.SetNote("inner", []byte("x")),
	} {
		if !errors.Is(err, errReadOnly) {
			t.Errorf("change %d: %v", i, err)
		}
	}
	if testutil.OK(t, s.Close()); !maps.Equal(before, r.snapshot()) {
		t.Error("the keystore changed")
	}

	missing := filepath.Join(r.path, "missing")
	_, err := OpenReadOnly(missing)
	testutil.WantText(t, err, missing, "obud enroll")
	if _, err := os.Stat(missing); err == nil {
		t.Error("OpenReadOnly made a directory")
	}
}

func TestEachTokenHasOneKeyOnEachUnit(t *testing.T) {
	fresh := testutil.Must(Open(t.TempDir()))
	defer fresh.Close()
	var keys [8]string
	var racers sync.WaitGroup
	for i := range keys {
		racers.Go(func() { keys[i] = string(testutil.Must(fresh.KeyFor(token))) })
	}
	racers.Wait()
	if len(slices.Compact(keys[:])) != 1 {
		t.Error("one token gave several keys")
	}
	if _, err := fresh.Unit(); !errors.Is(err, ErrNotEnrolled) {
		t.Errorf("before enrolment: %v", err)
	}

	r := newRig(t)
	r.reopen()
	if key := testutil.Must(r.KeyFor(token)); !key.Equal(r.unit.Key) || key.Equal(testutil.Must(r.KeyFor(laterToken))) || string(key) == keys[0] {
		t.Error("the key must depend on the token and the unit, and on nothing else")
	}
}

func TestPeriodsAreReadOneByOne(t *testing.T) {
	r := newRig(t)
	testutil.OK(t, r.unit.Put(credentials(8, 100))) // over several batches, and names of several lengths
	for _, stray := range []string{"-1", "007", "+5", "9.bak", "99999999999999999999"} {
		testutil.OK(t, os.WriteFile(filepath.Join(r.file("keys-*/periods"), stray), nil, 0o600))
	}
	damaged := r.damage("keys-*/periods/9")
	r.reopen()
	u := testutil.Must(r.Unit())
	if periods := testutil.Must(u.Periods()); len(periods) != 103 || !slices.IsSorted(periods) || periods[102] != firstPeriod+2 {
		t.Fatalf("the periods are %v", periods)
	}
	testutil.Must(u.Credential(8))
	testutil.Must(u.Credential(10))
	_, err := u.Credential(9)
	testutil.WantText(t, err, damaged, "damaged")

	testutil.OK(t, u.Erase([]pseudonym.Period{7, 8, 9}))
	if _, err := u.Credential(8); !errors.Is(err, fs.ErrNotExist) || testutil.Must(u.Periods())[0] != 10 {
		t.Errorf("after erasing: %v", err)
	}
}

func TestANewEnrolmentErasesTheOldKeys(t *testing.T) {
	r := newRig(t)
	theirs := filepath.Join(r.path, "keys-of-the-operator")
	testutil.OK(t, os.Mkdir(theirs, 0o700))
	oldKeys := filepath.Dir(r.unit.periods.path)

	if u := testutil.Must(r.Enrol(r.unit.Enrolment)); len(testutil.Must(u.Periods())) != 3 {
		t.Error("repeating an enrolment lost its credentials")
	}
	u := testutil.Must(r.Enrol(enrolment(issuer(), testutil.Must(r.KeyFor(laterToken)), 2)))
	if _, err := os.Stat(oldKeys); err == nil || len(testutil.Must(u.Periods())) != 0 || testutil.Must(u.Note("inner")) != nil {
		t.Error("a rejoin kept the old keys")
	}
	if len(testutil.Must(u.Reports.List())) != 1 || len(testutil.Must(u.Blacklist.List())) != 1 {
		t.Error("a rejoin lost the reports or the blacklist")
	}
	u = testutil.Must(r.Enrol(enrolment(otherIssuer(), testutil.Must(r.KeyFor([16]byte{3})), 1)))
	if left := testutil.Must(filepath.Glob(filepath.Join(r.path, "fleet-*"))); len(left)+len(testutil.Must(u.Reports.List())) != 0 {
		t.Errorf("another authority's enrolment kept %q", left)
	}
	if testutil.Must(os.Stat(theirs)); testutil.Must(r.Note("outer")) == nil {
		t.Error("the keystore's own note is gone")
	}
}

func TestNotes(t *testing.T) {
	r := newRig(t)
	testutil.OK(t, r.SetNote("outer", []byte{}))
	if note := testutil.Must(r.Note("outer")); note == nil || len(note) != 0 {
		t.Errorf("an empty note reads as %#v", note)
	}
	testutil.WantText(t, r.SetNote("outer", make([]byte, maxFileSize)), "outer.note", "limit")
	largest := make([]byte, maxFileSize-len(magic)-1-checksumSize)
	if testutil.OK(t, r.SetNote("outer", largest)); !bytes.Equal(testutil.Must(r.Note("outer")), largest) {
		t.Error("the largest note does not read back")
	}
	for range 2 {
		if testutil.OK(t, r.SetNote("outer", nil)); testutil.Must(r.Note("outer")) != nil {
			t.Error("a removed note remains")
		}
	}
	for _, name := range []string{"", "../outer", "a/b", ".tmp-1", "Outer"} {
		_, err := r.Note(name)
		testutil.WantText(t, err, "cannot name a note")
		testutil.WantText(t, r.SetNote(name, []byte("x")), "cannot name a note")
	}
}

func TestAQueueKeepsItsOrder(t *testing.T) {
	r := newRig(t)
	var adders sync.WaitGroup
	for range 11 {
		adders.Go(func() { testutil.Must(r.unit.Reports.Add([]byte("racing"))) })
	}
	adders.Wait()
	testutil.OK(t, r.unit.Reports.Remove(1, 2, 3, 4, 5, 6, 7, 8, 99))
	r.reopen()
	q := testutil.Must(r.Unit()).Reports
	n := testutil.Must(q.Add([]byte("last")))
	if got := testutil.Must(q.List()); !slices.Equal(got, []int64{9, 10, 11, 12, 13}) || string(testutil.Must(q.Read(n))) != "last" {
		t.Errorf("the records are %v, and the last is %d", got, n)
	}
}
