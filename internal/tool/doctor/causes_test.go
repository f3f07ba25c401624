package doctor

import (
	"database/sql"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/servicetest"
)

func TestAWindowThatIsShortOnPurposeIsNoWarning(t *testing.T) {
	u := servicetest.NewFleetWithWindow(t, 24*time.Hour).Enrolled("car", `max_window = "1h"`)
	examine(t, u).want(t, "credentials", OK, "is provisioned until")
	u.Configure("")
	examine(t, u).want(t, "credentials", Warning, "run out in")
}

func TestAnAuthorityThatOnlyGivesTheTimeHasNotAcceptedTheVehicle(t *testing.T) {
	fleet := servicetest.NewFleet(t)
	u := fleet.Enrolled("car", "")
	db := testutil.Must(sql.Open("sqlite", filepath.Join(fleet.Dir, "aad.db")+"?_pragma=busy_timeout(10000)"))
	defer db.Close()
	testutil.Must(db.Exec("ALTER TABLE generations RENAME TO away"))
	examine(t, u).want(t, "authority", Failed, "its database may be away")
}

func TestALostKeyIsNotBlamedOnTheEnrolmentOrTheClock(t *testing.T) {
	key := filepath.Join(t.TempDir(), "key")
	testutil.OK(t, os.WriteFile(key, []byte(strings.Repeat("01ff", 16)), 0o600))
	u := servicetest.NewFleet(t).Enrolled("car", fmt.Sprintf("keystore_key \"file\" { path = %q }\nclock { kernel = false }", key))
	u.Start(client.Ready)()
	testutil.OK(t, os.Remove(key))
	u.Start(client.KeystoreLocked)
	all := examine(t, u)
	all.want(t, "encryption", Failed, key)
	for _, check := range []string{"authority", "clock", "credentials"} {
		all.want(t, check, Skipped, "without the keystore's key")
	}
}

func TestARefusalIsOneFaultOfTheDaemon(t *testing.T) {
	fleet := servicetest.NewFleet(t)
	u := fleet.Enrolled("car", "")
	db := testutil.Must(sql.Open("sqlite", filepath.Join(fleet.Dir, "aad.db")+"?_pragma=busy_timeout(10000)"))
	defer db.Close()
	testutil.Must(db.Exec("DELETE FROM generations"))
	u.Start(client.Refused)
	testutil.Await(t, "the warning", func() bool { return len(u.Status().Warnings) > 0 })
	told := 0
	for _, f := range examine(t, u) {
		told += strings.Count(f.Message, "the authority refuses this unit")
	}
	if told != 1 {
		t.Errorf("told %d times", told)
	}
}
