package processes

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/pseudonym"
)

// TestAnOperatorsActionsReachTheUnits follows one car from a sheet to its retirement.
func TestAnOperatorsActionsReachTheUnits(t *testing.T) {
	t.Parallel()
	aa := NewAuthority(t, 1, "--step=1s")
	server, car, witness := aa.Start(0), aa.NewUnit("car"), aa.Add("witness")
	load := aa.Command("vehicle", "import", "-")
	load.Stdin = strings.NewReader("name,plate\n\"Büs, 1\",AB1\n")
	_, row, _ := strings.Cut(string(Output(t, load)), "\n")
	car.Settings = `max_window = "2d"`
	enrol := car.Command("enroll", "-")
	enrol.Stdin = strings.NewReader(row)
	says(t, Output(t, enrol), "Enrolled as Büs, 1")

	t.Log("the unit learns a new name, and keeps it out of coverage")
	aa.Run("vehicle", "rename", "Büs, 1", "Büs 2")
	car.Start()
	car.Await("its new name", func(s client.Status) bool { return s.Vehicle == "Büs 2" })
	server.Stop()
	car.Daemon.Stop()
	doctor, _ := car.Command("doctor").Output() // which fails, since the authority is away
	says(t, doctor, "Büs 2, generation 1")
	car.Start()
	says(t, car.Run("status"), "Büs 2, generation 1")
	aa.Start(0)
	car.Run("status", "--wait=1d")

	t.Log("a line with its frame can be reported after the daemon has forgotten the message")
	listener := Start(t, witness.Command("listen", "--frames", "--count=1"))
	listener.AwaitLog("listening")
	testutil.Await(t, "a message", func() bool { car.Send([]byte("ice")); return listener.Ended() })
	witness.Daemon.Stop()
	witness.Start()
	Refused(t, witness.Command("report", strings.Fields(listener.Stdout())[1], "--reason=dry"), "listen with frames")
	witness.Run("report", listener.Stdout(), "--reason=dry")
	testutil.Await(t, "the report", func() bool { return strings.Contains(string(aa.Run("report", "show", "Büs 2", "--open")), `"ice"`) })
	says(t, aa.Run("report", "show", "Büs 2", "--hex", "--csv"), ",696365\n")
	says(t, aa.Run("report", "handle", "Büs 2"), "handled: 1")
	if open := append(aa.Run("report", "list", "--open"), aa.Run("report", "show", "Büs 2", "--open")...); len(open) > 0 {
		t.Errorf("still open: %s", open)
	}

	t.Log("the members of a cluster that the operator dissolves let it go")
	for _, u := range []*Unit{car, witness} {
		u.Run("cluster", "form", "pair", "--founders=2", "--threshold=2")
	}
	awaitMembership(car, "the cluster token", func(m client.Membership) bool { return m.State == client.ClusterReady })
	says(t, aa.Run("cluster", "dissolve", "pair"), "Dissolved pair")
	car.Await("the cluster's end", func(s client.Status) bool { return len(s.Clusters) == 0 || s.Clusters[0].State == client.ClusterEnded })

	says(t, aa.Run("vehicle", "retire", "Büs 2"), "on the blacklist")
	car.AwaitState(client.Revoked)
	witness.Await("a drop", func(s client.Status) bool {
		_, _ = car.App.Send(t.Context(), client.Outgoing{PSID: BSM})
		return s.Dropped["idnt"] > 0
	})
	says(t, aa.Run("vehicle", "list", "--status=retired"), "Büs 2", "plate=AB1")
}

func TestTheReadmeNamesBothSizesOfASeal(t *testing.T) {
	trailer := pseudonym.DefaultParams().Overhead()
	const envelope = 5
	readme := testutil.Must(os.ReadFile(filepath.Join(testutil.Root(t), "README.md")))
	says(t, []byte(strings.Join(strings.Fields(string(readme)), " ")), fmt.Sprintf("%d bytes are the %d-byte trailer", trailer+envelope, trailer))
}
