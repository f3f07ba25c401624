package keystore

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
)

func TestWhatIsRemovedIsRestored(t *testing.T) {
	for _, with := range []Sealers{{}, onFirst} {
		r := newRig(t)
		r.convert(with)
		testutil.Must(r.Note("outer"))
		testutil.Must(r.unit.Note("inner"))
		testutil.Must(r.unit.Reports.Read(1))
		testutil.OK(t, r.SetNote("removed", []byte("x")))
		testutil.OK(t, r.SetNote("removed", nil))
		testutil.OK(t, r.unit.Reports.Remove(testutil.Must(r.unit.Reports.Add([]byte("sent")))))
		if restored := testutil.Must(r.Scrub()); restored != nil {
			t.Errorf("with nothing lost, %q were written", restored)
		}
		want := r.contents()
		maps.DeleteFunc(want, func(path, _ string) bool {
			return strings.Contains(path, "/periods/") || strings.Contains(path, "/blacklist/")
		})

		testutil.OK(t, os.RemoveAll(r.path))
		if record := testutil.Must(r.unit.Reports.Read(1)); string(record) != "report" {
			t.Errorf("meanwhile the report reads as %q", record)
		}
		testutil.Must(r.Restore())
		testutil.WantErr(t, testutil.Err(Open(r.path)), ErrLocked)
		damaged := []string{r.damage("unit"), r.damage("unit.copy")}
		if restored := testutil.Must(r.Scrub()); !slices.Equal(restored, damaged) {
			t.Errorf("a scrub wrote %q", restored)
		}
		if r.unlock(with); !maps.Equal(want, r.contents()) {
			t.Errorf("the keystore has %q", slices.Sorted(maps.Keys(r.contents())))
		}
		if with.Current != nil {
			r.hidden()
		}
	}
}

func TestAnEarlierEnrolmentIsNotRestored(t *testing.T) {
	r := newRig(t)
	testutil.Must(r.Enrol(enrolment(otherIssuer(), testutil.Must(r.KeyFor(laterToken)), 1)))
	if restored := testutil.Must(r.Restore()); restored != nil {
		t.Errorf("%q came back", restored)
	}
}

func TestRestoringSparesWhatAnotherProcessStored(t *testing.T) {
	for _, with := range []Sealers{{}, onFirst} {
		r := newRig(t)
		testutil.OK(t, os.RemoveAll(r.path))
		other := testutil.Must(Open(r.path))
		testutil.OK(t, other.Unlock(t.Context(), with))
		testutil.WantErr(t, testutil.Err(r.Restore()), ErrLocked)
		testutil.Must(other.Enrol(enrolment(issuer(), testutil.Must(other.KeyFor(laterToken)), 2)))
		testutil.OK(t, other.Close())

		before := r.snapshot()
		_, _ = r.Unit() // which must not pass the new one off as this process's
		for _, err := range []error{testutil.Err(r.Scrub()), r.SetNote("outer", []byte("x")), r.unit.Put(credentials(firstPeriod, 1)), testutil.Err(r.Restore())} {
			testutil.WantText(t, err, "another enrolment", "restart obud")
		}
		if !maps.Equal(before, r.snapshot()) {
			t.Error("the keystore changed")
		}
	}
}

func TestAClosedKeystoreIsNotRestored(t *testing.T) {
	r := newRig(t)
	testutil.OK(t, r.Close())
	testutil.OK(t, os.RemoveAll(r.path))
	testutil.WantErr(t, testutil.Err(r.Restore()), fs.ErrClosed)
	if _, err := os.Stat(r.path); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the directory is back: %v", err)
	}
}
