package demo

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/v2vauth/obud/internal/tool/sim"
	"github.com/v2vauth/obud/pseudonym"
)

func TestEveryProfilePlaysToTheEnd(t *testing.T) {
	for _, profile := range pseudonym.Profiles() {
		t.Run(profile.String(), func(t *testing.T) {
			var out, pcap bytes.Buffer
			synctest.Test(t, func(t *testing.T) {
				time.Sleep(time.Until(time.Date(2040, 1, 1, 23, 59, 57, 0, time.UTC))) // the story spans midnight
				if err := Run(t.Context(), Options{Vehicles: 4, Profile: profile, JSON: true, Out: &out, Pcap: &pcap}); err != nil {
					t.Fatal(err)
				}
			})
			lines := strings.Split(strings.TrimSpace(out.String()), "\n")
			var got totals
			if err := json.Unmarshal([]byte(lines[len(lines)-1]), &got); err != nil || len(lines) != len(acts)+1 {
				t.Fatalf("%v in %s", err, &out)
			}
			if got.Sent < 80 || got.Delivered < 240 || got.Dropped["vno"] != 4 || got.Dropped["replay"] != 3 || got.Dropped["idnt"] != 3 {
				t.Errorf("got %+v", got)
			}
			tagged := profile == pseudonym.Guarded || profile == pseudonym.Compact
			if named := strings.Contains(out.String(), "The operator revokes van-"); named != tagged || tagged && got.Dropped["tags"] != 4*forgeries {
				t.Errorf("the thief's story is wrong in %s", &out)
			}
			if !bytes.Contains(pcap.Bytes(), []byte("hard braking ahead")) {
				t.Error("the capture lacks the traffic")
			}
		})
	}
}

func TestAnActFailsIfItsStepDoesNotHappen(t *testing.T) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		params := pseudonym.DefaultParams()
		params.Window, params.Threshold = time.Hour, pseudonym.DefaultThreshold
		fleet, err := sim.New(t.Context(), sim.Config{Dir: dir, Params: params})
		if err != nil {
			t.Fatal(err)
		}
		defer fleet.Close()
		s := &show{Options: Options{Vehicles: MinVehicles}, narrator: &narrator{json: true}, fleet: fleet, outsider: fleet.Air.Attach()}
		if err := s.enrol(t.Context()); err != nil {
			t.Fatal(err)
		}
		fleet.Air.SetLoss(1)
		for _, act := range acts[1:] {
			if err := act.play(s, t.Context()); err == nil {
				t.Errorf("%s succeeded with no radio", act.name)
			}
		}
	})
}
