package keystore

import (
	"crypto/ed25519"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/pseudonym"
)

func seededIssuer(seed byte) func() *pseudonym.Issuer {
	return sync.OnceValue(func() *pseudonym.Issuer {
		return testutil.Must(pseudonym.NewIssuer(pseudonym.DefaultParams(), rand.NewChaCha8([32]byte{seed})))
	})
}

var issuer, otherIssuer = seededIssuer(1), seededIssuer(2)

const firstPeriod = pseudonym.Period(7_000_000)

func vehicle(generation uint32) pseudonym.Vehicle {
	return pseudonym.Vehicle{Number: 7, Generation: generation, Held: 0b1111}
}

func credentials(first pseudonym.Period, count int) []*pseudonym.Credential {
	return testutil.Must(issuer().Credentials(vehicle(1), first, count))
}

func enrolment(is *pseudonym.Issuer, key ed25519.PrivateKey, generation uint32) Enrolment {
	return Enrolment{
		Key: key, Addresses: []string{"a.example:1", "[::1]:2"}, Name: `bus "12" é`, Generation: generation,
		Identity: testutil.Must(is.Identity(vehicle(generation))),
	}
}

// A rig is an open keystore with a file of every kind.
type rig struct {
	*Store
	t    *testing.T
	path string
	unit *Unit
}

var token, laterToken = [16]byte{1}, [16]byte{2}

func newRig(t *testing.T) *rig {
	r := &rig{t: t, path: filepath.Join(t.TempDir(), "var", "obud")}
	r.Store = testutil.Must(Open(r.path))
	t.Cleanup(func() { r.Close() })
	r.unit = testutil.Must(r.Enrol(enrolment(issuer(), testutil.Must(r.KeyFor(token)), 1)))
	testutil.OK(t, r.unit.Put(credentials(firstPeriod, 3)))
	testutil.OK(t, r.SetNote("outer", []byte("outer")))
	testutil.OK(t, r.unit.SetNote("inner", []byte("inner")))
	testutil.Must(r.unit.Blacklist.Add([]byte("entry")))
	testutil.Must(r.unit.Reports.Add([]byte("report")))
	return r
}

func (r *rig) reopen() {
	testutil.OK(r.t, r.Close())
	r.Store = testutil.Must(Open(r.path))
}

// file returns the one path that matches a pattern.
func (r *rig) file(pattern string) string {
	r.t.Helper()
	paths := testutil.Must(filepath.Glob(filepath.Join(r.path, pattern)))
	if len(paths) != 1 {
		r.t.Fatalf("%s matches %q", pattern, paths)
	}
	return paths[0]
}

func (r *rig) damage(pattern string) (path string) {
	path = r.file(pattern)
	data := testutil.Must(os.ReadFile(path))
	data[len(data)/2] ^= 1
	testutil.OK(r.t, os.WriteFile(path, data, 0o600))
	return path
}

// upgrade writes a file as the next version would.
func (r *rig) upgrade(pattern string) (path string) {
	path = r.file(pattern)
	contents := []byte("OBUD\x02something new")
	testutil.OK(r.t, os.WriteFile(path, append(contents, checksum(filepath.Base(path), contents)...), 0o600))
	return path
}

// snapshot returns every file's contents, by path.
func (r *rig) snapshot() map[string]string {
	files := map[string]string{}
	testutil.OK(r.t, filepath.WalkDir(r.path, func(path string, d fs.DirEntry, err error) error {
		if err == nil && !d.IsDir() {
			files[path] = string(testutil.Must(os.ReadFile(path)))
		}
		return err
	}))
	return files
}
