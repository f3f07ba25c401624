package processes

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/forge"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/wsmp"
)

func TestACopiedCardIsNamedAndRevoked(t *testing.T) {
	t.Parallel()
	// With so short a period, a daemon samples for two seconds and not a minute.
	aa := StartAuthority(t, lenient, "--period=10s", "--window=10m", "--profile=compact")
	card := filepath.Join(t.TempDir(), "card")
	testutil.OK(t, os.CopyFS(card, os.DirFS(aa.Enrol("copied").Keystore)))
	var units []*Unit
	for _, name := range []string{"a", "b", "c", "d", "e"} {
		units = append(units, aa.Add(name))
	}
	tokens(t, aa, 200)
	exchange(t, units[0], units[1])
	if out := aa.Run("suspect", "list"); len(out) > 0 {
		t.Fatalf("before any forgery: %s", out)
	}

	stolen := testutil.Must(testutil.Must(keystore.OpenReadOnly(card)).Unit())
	params, random := stolen.Identity.Params(), rand.New(rand.NewPCG(1, 1))
	var named []authority.Suspect
	var next time.Time
	testutil.Await(t, "a suspect", func() bool {
		if time.Now().Before(next) {
			return false
		}
		next = time.Now().Add(time.Second)
		now := pseudonym.TickAt(time.Now())
		thief := testutil.Must(forge.Open(testutil.Must(stolen.Credential(params.PeriodOf(now)))))
		for range 20 {
			broadcast(t, aa, testutil.Must(wsmp.AppendUnsecured(nil, BSM, thief.Forge(BSM, []byte("crash ahead"), now, forge.Plan{}, random))))
		}
		named = Lines[authority.Suspect](t, aa.Run("suspect", "list", "--json"))
		return len(named) > 0
	})
	if s := named[0]; len(named) != 1 || s.Vehicle != "copied" || s.Generation != 1 || s.Revoked || s.Strength < 6 || len(s.Periods) == 0 || s.Reporters == 0 {
		t.Fatalf("the suspects are %+v", named)
	}
	if s := units[2].Status(); s.Delivered != 1 || s.Dropped["tags"] < 20 {
		t.Errorf("a reporter delivered %d and dropped %v", s.Delivered, s.Dropped)
	}
	says(t, aa.Run("report", "show", "--untraceable"), `"crash ahead"`)
	aa.Run("vehicle", "revoke", "copied")
	says(t, aa.Run("suspect", "list"), "STRENGTH", "copied", "yes")
	if out := aa.Run("suspect", "leads"); len(out) > 0 {
		t.Errorf("the forgeries bore no vehicle's handle, but: %s", out)
	}
}
