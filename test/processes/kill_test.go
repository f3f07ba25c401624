package processes

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/keystore"
)

const (
	// killsEach is for each of four kinds of work. Only a kill that is shown to
	// have cut the work short counts.
	killsEach = 50
	maxRounds = 10 * killsEach
)

// A trial kills processes in one kind of work, and tallies where the kills fell.
type trial struct {
	*rand.Rand
	t       *testing.T
	aa      *Authority
	server  *Process
	witness *Unit
	pause   time.Duration // the most that a kill comes after its step

	counted, midWrite int
	byStage           map[string]int
}

func newTrial(t *testing.T, seed uint64) *trial {
	t.Parallel()
	tr := &trial{Rand: rand.New(rand.NewPCG(seed, 0)), t: t, aa: NewAuthority(t, 1, lenient), pause: 3 * time.Millisecond, byStage: map[string]int{}}
	tr.aa.Configure(unlimited)
	tr.server = tr.aa.Start(0)
	tr.witness = tr.aa.Add("witness")
	return tr
}

// repeat runs rounds until there are enough kills, and some in every stage. A
// round returns the stage that its kill fell in, or "" if the work was over.
func (tr *trial) repeat(stages []string, round func(n int) (stage string)) {
	missed := func(stage string) bool { return tr.byStage[stage] == 0 }
	n := 0
	for ; tr.counted < killsEach || tr.midWrite == 0 || slices.ContainsFunc(stages, missed); n++ {
		if n == maxRounds {
			tr.t.Fatalf("of %d kills only %v fell inside the work, %d in a write", n, tr.byStage, tr.midWrite)
		}
		if stage := round(n); stage != "" {
			tr.counted++
			tr.byStage[stage]++
		}
	}
	tr.t.Logf("%d of %d kills fell inside the work, %d in a write: %v", tr.counted, n, tr.midWrite, tr.byStage)
}

// kill ends a unit's process at, or shortly after, a random one of about so many
// steps. It reports whether the kill is what ended it.
func (tr *trial) kill(u *Unit, p *Process, w *watch, steps int, over func() bool) bool {
	defer w.close()
	step, pause := 1+tr.IntN(steps), time.Duration(tr.Int64N(2)*tr.Int64N(int64(tr.pause)))
	w.until(step, over)
	time.Sleep(pause)
	killed := p.Kill()
	if len(temporary(u)) > 0 {
		tr.midWrite++
	}
	return killed && w.steps > 0
}

const (
	tokenUnused   = "before the token is used"
	tokenSpent    = "token used, enrolment not stored"
	unprovisioned = "enrolment stored, provisioning unfinished"
)

// killEnrolments gives every other token to the last round's unit, whose
// enrolment it then replaces.
func killEnrolments(tr *trial, throughDaemon bool) {
	t, all := tr.t, tokens(tr.t, tr.aa, maxRounds)
	var u *Unit
	tr.repeat([]string{tokenUnused, tokenSpent, unprovisioned}, func(n int) (stage string) {
		name, args := fmt.Sprintf("v%d", n), []string{all[n]}
		if n%2 == 0 {
			u = tr.aa.NewUnit(name)
		} else {
			args = append(args, "--replace")
		}
		if throughDaemon {
			u.Start()
		}
		w := newWatch(t, u.Keystore)
		command := Start(t, u.Command(append([]string{"enroll"}, args...)...))
		victim := command
		if throughDaemon {
			victim = u.Daemon
		}
		// The first few steps decide who holds the token, so they get half of the kills.
		killed := tr.kill(u, victim, w, []int{9, 45}[tr.IntN(2)], command.Ended)
		cutShort := command.Wait() != nil && command.Stdout() == ""
		switch {
		case !killed || !cutShort:
		case enrolledAs(t, u) == name:
			stage = unprovisioned
		case strings.Contains(tr.server.Log(), "vehicle="+name+" "):
			stage = tokenSpent
		default:
			stage = tokenUnused
		}

		if enrolled := opens(t, u); !enrolled && n%2 == 1 {
			t.Fatal("the unit has neither its old enrolment nor its new")
		}
		if !throughDaemon {
			enrolWholly(t, u, args...)
		}
		u.Start()
		if throughDaemon {
			enrolWholly(t, u, args...)
		}
		if got := u.AwaitState(client.Ready).Vehicle; got != name {
			t.Fatalf("enrolled as %s, want %s", got, name)
		}
		exchange(t, u, tr.witness)
		u.Daemon.Stop()
		return stage
	})
}

func TestKillsInADirectEnrolment(t *testing.T)            { killEnrolments(newTrial(t, 1), false) }
func TestKillsInAnEnrolmentThroughTheDaemon(t *testing.T) { killEnrolments(newTrial(t, 2), true) }

func TestKillsInARenewal(t *testing.T) {
	const noneStored, someStored = "no credential stored", "some stored"
	tr := newTrial(t, 3)
	u := tr.aa.Enrol("renewing")
	tr.repeat([]string{noneStored, someStored}, func(int) (stage string) {
		// Remove credentials, as after a time out of coverage. One stays, so that the gap needs two fetches.
		all := stored(u, credentialFiles)
		missing := slices.Concat(all[tr.IntN(3):5], all[6:])
		removeAll(t, missing)
		lacks := func() int {
			held := stored(u, credentialFiles)
			return len(slices.DeleteFunc(slices.Clone(missing), func(path string) bool { return slices.Contains(held, path) }))
		}
		renewed := func() bool { return slices.Contains(stored(u, credentialFiles), missing[len(missing)-1]) }

		w := newWatch(t, stored(u, "keys-*/periods")[0])
		if tr.kill(u, Start(t, u.Command("run")), w, 3*len(missing)/2, renewed) && !renewed() {
			stage = someStored
			if lacks() == len(missing) {
				stage = noneStored
			}
		}
		if !opens(t, u) {
			t.Fatal("the enrolment is gone")
		}
		u.Start()
		u.Await("a whole window", func(s client.Status) bool {
			return s.State == client.Ready && renewed() && time.Until(s.Credentials.Until) > 50*time.Minute
		})
		exchange(t, u, tr.witness)
		u.Daemon.Stop()
		return stage
	})
}

func TestKillsInReporting(t *testing.T) {
	const unanswered, unsent = "the application waits", "acknowledged, and still on disk"
	tr := newTrial(t, 4)
	tr.pause = 100 * time.Millisecond // which the authority takes over each report
	u, accused := tr.aa.Enrol("reporting"), tr.aa.Add("accused")
	var acknowledged []string
	tr.repeat([]string{unanswered, unsent}, func(n int) (stage string) {
		frames := [][]byte{exchange(t, accused, tr.witness).Frame, exchange(t, accused, tr.witness).Frame}
		u.Start()
		u.Await("the start to be over", func(s client.Status) bool { return s.Authority.Connected })
		w := newWatch(t, u.Keystore)
		answered := make(chan []string, 1)
		go func() {
			var reasons []string
			for i, frame := range frames {
				if reason := fmt.Sprintf("round %d, report %d", n, i); report(t, u, frame, reason) == nil {
					reasons = append(reasons, reason)
				}
			}
			answered <- reasons
		}()
		// Each report is made, renamed and, once the authority has it, removed.
		killed := tr.kill(u, u.Daemon, w, 3*len(frames), func() bool { return len(answered) > 0 && len(stored(u, reportFiles)) == 0 })
		reasons := <-answered
		acknowledged = append(acknowledged, reasons...)
		if !opens(t, u) {
			t.Fatal("the enrolment is gone")
		}
		switch {
		case killed && len(reasons) < len(frames):
			return unanswered
		case killed && len(stored(u, reportFiles)) > 0:
			return unsent
		}
		return ""
	})

	u.Start()
	u.Await("every report to be sent", noReportsWait)
	filed := reasonsAgainst(t, tr.aa, accused)
	for _, reason := range acknowledged {
		if !slices.Contains(filed, reason) {
			t.Errorf("%q was acknowledged, and is lost", reason)
		}
	}
	u.AwaitState(client.Ready)
	exchange(t, u, tr.witness)
	t.Logf("%d reports were acknowledged, and the authority has %d", len(acknowledged), len(filed))
}

// enrolledAs returns the name in a keystore, if any.
func enrolledAs(t *testing.T, u *Unit) string {
	store, err := keystore.OpenReadOnly(u.Keystore)
	testutil.OK(t, err)
	unit, err := store.Unit()
	if err != nil {
		return ""
	}
	return unit.Name
}
