package main

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/format/capture"
	"github.com/v2vauth/obud/internal/tool/sim"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/radio/loopback"
)

func TestInspectVerifiesWithARunningDaemonsKeysAndBlacklist(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		must := func(err error) {
			t.Helper()
			if err != nil {
				t.Fatal(err)
			}
		}
		params := pseudonym.DefaultParams()
		params.Window = time.Hour
		fleet, err := sim.New(t.Context(), sim.Config{Dir: t.TempDir(), Params: params})
		must(err)
		defer fleet.Close()
		for _, name := range []string{"honest", "rogue"} {
			_, err := fleet.Add(t.Context(), name)
			must(err)
		}
		_, err = fleet.Authority.Revoke(t.Context(), "rogue", "test")
		must(err)
		time.Sleep(5 * time.Second)
		synctest.Wait()

		var air bytes.Buffer
		w, err := capture.NewWriter(&air)
		must(err)
		remove := fleet.Air.Tap(func(f loopback.Frame) {
			if bytes.Contains(f.WSM, []byte("payload")) {
				if err := w.Write(f.Time, capture.Sent, f.WSM); err != nil {
					t.Error(err)
				}
			}
		})
		for _, v := range fleet.Vehicles {
			_, err := v.App.Send(t.Context(), client.Outgoing{PSID: 0x20, Payload: []byte("payload")})
			must(err)
		}
		remove()

		conf := filepath.Join(t.TempDir(), "obud.hcl")
		must(os.WriteFile(conf, fmt.Appendf(nil, "keystore = %q\nradio \"udp\" {}\n", fleet.Vehicles[0].Keystore), 0o600))
		check := func(input []byte, args []string, wants ...string) {
			t.Helper()
			var out strings.Builder
			cmd := inspectCommand()
			cmd.SetIn(bytes.NewReader(input))
			cmd.SetOut(&out)
			cmd.SetErr(&out)
			cmd.SetArgs(args)
			must(cmd.ExecuteContext(t.Context()))
			for _, want := range wants {
				if !strings.Contains(out.String(), want) {
					t.Errorf("%v: no %q in\n%s", args, want, &out)
				}
			}
		}
		check(air.Bytes(), []string{"-", "--config", conf}, "unsecured  verified\n", "idnt: from a revoked vehicle\n", "WSMs: 2, verified: 1, idnt: 1\n")
		check(air.Bytes(), []string{"-", "--config", conf, "--json"}, `"verified":true,"age_ms"`, `"verified":false,"reason":"idnt"`)
		check(air.Bytes()[:air.Len()-1], []string{"-"}, "unsecured  sealed: guarded, protocol 1\nwarning: the capture is cut off", "WSMs: 1\n")
	})
}
