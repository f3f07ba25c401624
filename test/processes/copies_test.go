package processes

import (
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/pgtest"
)

// copyCard returns a unit, not started, with a copy of u's keystore.
func copyCard(t *testing.T, aa *Authority, u *Unit) *Unit {
	twin := aa.NewUnit(u.Name + "-copy")
	testutil.OK(t, os.CopyFS(twin.Keystore, os.DirFS(u.Keystore)))
	return twin
}

func markedCloned(t *testing.T, aa *Authority) bool {
	return slices.Contains(Lines[struct{ Attention []string }](t, aa.Run("vehicle", "list", "--json"))[0].Attention, "cloned")
}

func toldCloned(s client.Status) bool { return slices.Contains(s.WarningKinds, "cloned") }

func TestCopiesOnTwoReplicas(t *testing.T) {
	t.Parallel()
	aa := NewAuthority(t, 2, lenient, "--database="+pgtest.Database(t))
	replicas := []*Process{aa.Start(0), aa.Start(1)}
	useReplica := func(u *Unit, i int) { u.Settings = fmt.Sprintf("authority = [%q]", aa.Addresses[i]) }
	u, random := aa.Enrol("car"), rand.New(rand.NewPCG(1, 1))
	for i := range 12 {
		useReplica(u, i%2)
		u.Start()
		time.Sleep(time.Duration(random.ExpFloat64() * float64(20*time.Millisecond))) // so that the kill falls in different parts of the exchange
		u.Daemon.Kill()
	}
	twin := copyCard(t, aa, u)
	u.Start()
	u.Daemon.AwaitLog("checked in")
	if markedCloned(t, aa) {
		t.Fatal("kills were taken for a copy")
	}

	useReplica(twin, 0)
	twin.Start()
	u.Await("the warning", toldCloned)
	twin.Await("the warning", toldCloned)
	for _, replica := range replicas {
		replica.AwaitLog("two units are using one vehicle's key")
	}
	if !markedCloned(t, aa) {
		t.Fatal("the vehicle is not marked")
	}

	twin.Daemon.Stop()
	aa.Run("vehicle", "clear", u.Name)
	u.Await("the warning to end", func(s client.Status) bool { return !toldCloned(s) })
	if markedCloned(t, aa) {
		t.Error("the vehicle is still marked")
	}
}

func TestAFullDiskIsNoCopyAndHidesNone(t *testing.T) {
	t.Parallel()
	d, aa := newDisk(t), StartAuthority(t, lenient)
	u := d.newUnit(aa, "full")
	u.Run("enroll", aa.Token("add", u.Name))
	for _, full := range []bool{false, true, true, false, true} {
		if u.Daemon != nil {
			u.Daemon.Kill()
		}
		d.fill(0)
		if !full {
			d.free()
		}
		u.Start()
		if full {
			u.Daemon.AwaitLog("cannot record this run")
		}
		u.Daemon.AwaitLog("checked in")
	}
	if markedCloned(t, aa) {
		t.Fatal("a full disk was taken for a copy")
	}
	copyCard(t, aa, u).Start()
	u.Await("the warning", toldCloned)
}
