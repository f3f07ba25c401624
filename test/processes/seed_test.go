package processes

import (
	"crypto/ed25519"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/crypto/blake2b"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/uplink"
)

// imageOf returns a new unit with a copy of another's card.
func imageOf(t *testing.T, aa *Authority, u *Unit) *Unit {
	copied := aa.NewUnit("copy")
	copied.Settings = u.Settings
	testutil.OK(t, os.CopyFS(copied.Keystore, os.DirFS(u.Keystore)))
	return copied
}

const tokenUsed = "another unit has already used"

func TestACopiedCardCannotUseTheRejoinsEnrolmentToken(t *testing.T) {
	t.Parallel()
	aa := StartAuthority(t, lenient)
	u := aa.Enrol("car")
	copied := imageOf(t, aa, u)
	aa.Run("vehicle", "revoke", "car")
	token := aa.Token("rejoin", "car")
	u.Run("enroll", token)
	Refused(t, copied.Command("enroll", token), tokenUsed)
	u.Run("enroll", token)
}

func TestAFailedEnrolmentLeavesNoSeedInAnImage(t *testing.T) {
	t.Parallel()
	aa := NewAuthority(t, 1, lenient)
	master, replaced := aa.NewUnit("master"), aa.Token("add", "car")
	token := aa.Token("token", "car")
	Refused(t, master.Command("enroll", token), "cannot reach")
	aa.Start(0)
	Refused(t, master.Command("enroll", replaced), "does not know")
	if seeds := stored(master, "seed*"); seeds != nil {
		t.Errorf("the image has %q", seeds)
	}
	first, second := imageOf(t, aa, master), imageOf(t, aa, master)
	first.Run("enroll", token)
	Refused(t, second.Command("enroll", token), tokenUsed)
}

// An earlier obud has one seed for all enrolment tokens. It binds that seed's key,
// the answer is lost, and the unit is upgraded.
func TestAnAnswerLostBeforeAnUpgradeIsAskedForAgain(t *testing.T) {
	t.Parallel()
	aa := StartAuthority(t, lenient)
	u, typed := aa.NewUnit("car"), aa.Token("add", "car")
	token, seed := testutil.Must(uplink.ParseToken(typed)), []byte("thirty-two bytes of an old seed.")
	file := slices.Concat([]byte("OBUD\x01"), seed)
	sum := blake2b.Sum256(slices.Concat([]byte("seed\x00"), file))
	testutil.OK(t, os.Mkdir(u.Keystore, 0o700))
	testutil.OK(t, os.WriteFile(filepath.Join(u.Keystore, "seed"), append(file, sum[:16]...), 0o600))
	mac := testutil.Must(blake2b.New256(seed))
	mac.Write(token.Secret[:])
	earlier := testutil.Must(uplink.NewClient(uplink.Config{Addresses: token.Addresses, Authority: token.Authority, Key: ed25519.NewKeyFromSeed(mac.Sum(nil))}))
	defer earlier.Close()
	testutil.Must(earlier.Enroll(t.Context(), token.Secret))

	if u.Run("enroll", typed); enrolledAs(t, u) != "car" || stored(u, "seed") != nil || stored(u, "seed.copy") != nil {
		t.Errorf("it is enrolled as %q, and has %q", enrolledAs(t, u), stored(u, "seed*"))
	}
}
