package sim

import (
	"path/filepath"
	"testing"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/testutil"
)

// Queries read columns that the migration works out from a released database's own.
func TestAReleasedFleetIsListedAndCounted(t *testing.T) {
	set := privateCopy(t, filepath.Join(releases, "v1-guarded"))
	restored := filepath.Join(t.TempDir(), "restored")
	testutil.Must(authority.Restore(t.Context(), restored, authority.Restoration{Backup: filepath.Join(set, "authority.backup"), Progress: func(int) {}}))
	for _, dir := range []string{filepath.Join(set, "authority"), restored} {
		s := testutil.Must(authority.Open(t.Context(), dir, authority.Options{}))
		counts := map[authority.Status]int{}
		for _, v := range testutil.Must(store.Collect(s.Vehicles(t.Context()))) {
			counts[v.Status]++
			revoked, enrolled := !v.Revoked.IsZero(), v.Key != "" && v.Revoked.IsZero()
			if revoked != (v.Status == authority.Revoked) || enrolled != (v.Status == authority.Enrolled) || v.Online || !v.LastSeen.IsZero() || enrolled && len(v.Attention) > 0 {
				t.Errorf("%+v", v)
			}
		}
		summary := testutil.Must(s.Fleet().Summary(t.Context()))
		for status, n := range counts {
			if summary.Status[status] != n {
				t.Errorf("the list has %v, and the summary %v", counts, summary.Status)
			}
		}
		if counts[authority.Enrolled] == 0 || counts[authority.Revoked] == 0 {
			t.Error("the set lacks a status:", counts)
		}
		testutil.OK(t, s.Close())
	}
}
