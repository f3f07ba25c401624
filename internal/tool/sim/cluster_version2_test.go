package sim

import (
	"slices"
	"testing"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/pseudonym"
)

// A cfm, a stamp or an admission that went by the hidden tick would nearly always fail.
func TestClustersGoByTheTrueTickInVersion2(t *testing.T) {
	config := clusterConfig()
	config.Params.Threshold = pseudonym.DefaultThreshold
	simulate(t, config, func(r rig) {
		joiner := r.add()
		var members []*Vehicle
		aired := r.record(func() {
			members = r.found(3, client.ClusterTerms{Steps: 40})
			r.nextStep()
			r.pass(time.Second)
			r.ok(r.whisper(members[0], "the moment before"))
			r.join(joiner)
			r.pass(time.Second)
			r.ok(r.whisper(members[0], "after"))
			r.pass(2 * flightTime)
		})
		if got := r.open(joiner).read(aired); !slices.Equal(got, []string{"after"}) {
			r.t.Errorf("the joiner reads %q", got)
		}
		for range r.Params.Period/r.Params.Step + 1 {
			r.nextStep()
			r.converse(append(members, joiner)...)
		}
	})
}
