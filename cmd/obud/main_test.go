package main

import (
	"net"
	"os"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/servicetest"
)

// TestMain puts the test binary on PATH as obud.
func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"obud": main}) }

// TestCommands runs the scripts in testdata. Each has a radio channel of its own in
// $CHANNEL, and two more commands:
//
//	vehicle NAME   writes NAME.hcl, and an enrolment token of a running authority to NAME.token
//	listeners NAME waits until an application listens to that unit
func TestCommands(t *testing.T) {
	fleet := servicetest.NewFleet(t)
	testscript.Run(t, testscript.Params{
		Dir: "testdata", RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			_, port, err := net.SplitHostPort(servicetest.Address(t))
			env.Setenv("CHANNEL", "127.255.255.255:"+port)
			env.Setenv("OBUD_CONFIG", "absent.hcl") // so that no script reaches this machine's own daemon
			return err
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"vehicle": func(ts *testscript.TestScript, _ bool, args []string) {
				name := args[0]
				ticket, err := fleet.AddVehicle(t.Context(), name)
				ts.Check(err)
				config := strings.NewReplacer("NAME", name, "CHANNEL", ts.Getenv("CHANNEL")).Replace(
					"keystore = \"NAME\"\nsocket = \"NAME.sock\"\nradio \"udp\" { group = \"CHANNEL\" }\n")
				ts.Check(os.WriteFile(ts.MkAbs(name+".hcl"), []byte(config), 0o600))
				ts.Check(os.WriteFile(ts.MkAbs(name+".token"), []byte(ticket.Token.Encode()), 0o600))
			},
			"listeners": func(ts *testscript.TestScript, _ bool, args []string) {
				app := client.New(ts.MkAbs(args[0] + ".sock"))
				defer app.Close()
				if !testutil.Poll(func() bool { s, _ := app.Status(t.Context()); return s.Listeners > 0 }) {
					ts.Fatalf("nobody listens")
				}
			},
		},
	})
}
