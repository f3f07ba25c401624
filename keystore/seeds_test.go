package keystore

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
)

func (r *rig) copied() *Store {
	path := r.t.TempDir()
	testutil.OK(r.t, os.CopyFS(path, os.DirFS(r.path)))
	s := testutil.Must(Open(path))
	r.t.Cleanup(func() { s.Close() })
	return s
}

func TestACopyCannotWorkOutALaterKey(t *testing.T) {
	r := newRig(t)
	copied := r.copied()
	key := testutil.Must(r.KeyFor(laterToken))
	if key.Equal(testutil.Must(copied.KeyFor(laterToken))) || testutil.Must(copied.EarlierKeyFor(laterToken)) != nil {
		t.Error("the copy has the later key")
	}
	first := r.unit.Key
	testutil.Must(r.Enrol(enrolment(issuer(), key, 2)))
	if len(testutil.Must(r.readSeeds())) != 1 || !key.Equal(testutil.Must(r.KeyFor(laterToken))) || first.Equal(testutil.Must(r.KeyFor(token))) {
		t.Error("an enrolment must keep its own seed, and no earlier one")
	}
}

func TestAnUnansweredKeyOutlastsOtherTries(t *testing.T) {
	r := newRig(t)
	unanswered := testutil.Must(r.KeyFor(laterToken))
	testutil.Must(r.Enrol(r.unit.Enrolment))
	for i := range 2 * maxSeeds {
		_, forget, err := r.TryToken([16]byte{9, byte(i)})
		testutil.OK(t, err)
		testutil.OK(t, forget())
	}
	r.reopen()
	if key, forget, _ := r.TryToken(laterToken); !key.Equal(unanswered) || forget != nil {
		t.Error("a key that the authority may have is gone, or could be forgotten")
	}
	for i := range 2 * maxSeeds {
		testutil.Must(r.KeyFor([16]byte{9, byte(i)}))
	}
	if len(testutil.Must(r.readSeeds())) != maxSeeds || !r.unit.Key.Equal(testutil.Must(r.KeyFor(token))) {
		t.Error("the limit must hold, and spare the enrolment's seed")
	}
}

func TestASeedForAllTokensGivesNoNewKey(t *testing.T) {
	r, shared := newRig(t), bytes.Repeat([]byte{7}, 32)
	testutil.OK(t, r.dir.remove(bothCopies(seedsFile)...))
	testutil.OK(t, r.dir.writeAll(twice(sharedSeedFile, shared)...))
	testutil.Must(r.Enrol(enrolment(issuer(), deriveKey(shared, token), 1)))
	if !testutil.Must(r.copied().KeyFor(token)).Equal(deriveKey(shared, token)) {
		t.Error("the enrolment cannot be repeated")
	}
	earlier := deriveKey(shared, laterToken)
	if testutil.Must(r.KeyFor(laterToken)).Equal(earlier) {
		t.Error("a new enrolment token got its key from the old seed")
	}
	if !testutil.Must(r.EarlierKeyFor(laterToken)).Equal(earlier) {
		t.Error("an answer that was lost before the upgrade is lost for good")
	}
	testutil.Must(r.Enrol(enrolment(issuer(), earlier, 2)))
	if left := testutil.Must(filepath.Glob(filepath.Join(r.path, "seed*"))); len(left) != 2 || !testutil.Must(r.KeyFor(laterToken)).Equal(earlier) {
		t.Errorf("after the enrolment there are %q, or it cannot be repeated", left)
	}
}
