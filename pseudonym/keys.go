package pseudonym

import (
	"fmt"
	"sync/atomic"

	"github.com/v2vauth/obud/internal/arith"
)

// Keys are a Credential made ready for use. They are safe for concurrent use.
type Keys struct {
	serial    uint64 // tells them from all others, without keeping them in memory as a pointer would
	cred      *Credential
	params    Params
	layout    layout
	firstStep Step
	steps     []stepKeys
	markKey   sipKey
	tickMask  tickMask
	held      []int          // the j of each of cred.tagKeys
	share     *arith.Poly    // nil without a residue
	k         [][]arith.Elem // by class prime; nil without K
}

var keysMade atomic.Uint64

// NewKeys prepares a credential. It is too slow to call for each frame.
func NewKeys(c *Credential) (*Keys, error) {
	p := c.id.params
	k := &Keys{serial: keysMade.Add(1), cred: c, params: p, layout: p.layout(), firstStep: p.StepOf(p.PeriodStart(c.period)), tickMask: p.tickMask(&c.group)}
	held := c.held()
	k.held = held.indices()
	k.steps = make([]stepKeys, p.Period/p.Step)
	for i := range k.steps {
		k.steps[i] = p.newStepKeys(c.group.at(uint64(i)))
	}
	_, k.markKey, _ = c.seed.open()
	if p.Profile.hasResidue() {
		var err error
		if k.share, err = c.id.ring.NewPoly(c.share); err != nil {
			return nil, fmt.Errorf("bad credential: %w", err)
		}
	}
	for i, terms := range c.k {
		poly := make([]arith.Elem, len(terms))
		for j, term := range terms {
			poly[j] = c.id.fields[i].Reduce(term)
		}
		k.k = append(k.k, poly)
	}
	return k, nil
}

// Period returns the period that the keys are for.
func (k *Keys) Period() Period { return k.cred.period }

// StepSecret returns a secret that the whole fleet shares for one step, for
// other protocols to derive from. It is false if the step is in another period.
func (k *Keys) StepSecret(s Step) (Secret, bool) {
	if k.stepKeys(s) == nil {
		return Secret{}, false
	}
	return stepSecret(k.cred.group.at(uint64(s - k.firstStep))), true
}

// stepKeys returns nil if the step is in another period.
func (k *Keys) stepKeys(s Step) *stepKeys {
	if s < k.firstStep || s-k.firstStep >= Step(len(k.steps)) {
		return nil
	}
	return &k.steps[s-k.firstStep]
}
