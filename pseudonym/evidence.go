package pseudonym

import (
	"encoding/binary"
	"fmt"
)

// Evidence is what a reported frame shows of the tag keys that made it.
type Evidence struct {
	Tick     Tick
	Eno      Eno
	VnoHolds bool

	// Named is the vehicle whose handle the frame bears, or nil if it is nobody's.
	Named *Vehicle
	// Marked says that the mark is valid for Named. One under published seeds is not.
	Marked bool
	// Right is the tags that are right for the frame's handle, even if it is nobody's.
	Right KeySet
}

// Forged reports whether the frame was made with the fleet's keys, and lacks the
// valid mark of its handle's vehicle. A genuine frame with spoiled tags is not forged.
func (e Evidence) Forged() bool { return e.VnoHolds && !e.Marked }

// Examine checks a sealed message against every tag key. It is much quicker than
// a Trace that finds no sender. It fails as Trace does, and in a profile without tags.
func (is *Issuer) Examine(psid uint32, data []byte, dir Directory) (Evidence, error) {
	if !is.params.Profile.hasTags() {
		return Evidence{}, fmt.Errorf("the %s profile has no tags to examine", is.params.Profile)
	}
	r, err := is.read(psid, data)
	if err != nil {
		return Evidence{}, err
	}
	records, err := dir.ByNumber(r.claimedNumber())
	if err != nil {
		return Evidence{}, err
	}
	e := Evidence{Tick: r.Tick, Eno: r.eno, VnoHolds: r.vnoHolds, Right: r.right}
	for _, record := range records {
		if named, marked := r.bears(record.Vehicle); named {
			e.Named, e.Marked = &record.Vehicle, marked && !record.published(r.period)
		}
	}
	return e, nil
}

// A reported is a frame with what the authority derives from it before it knows
// of any vehicle. Its Tick is the true one.
type reported struct {
	*Issuer
	Sealed
	period   Period
	eno      Eno
	vnoHolds bool

	// With tags:
	claimed handle
	right   KeySet
}

func (is *Issuer) read(psid uint32, data []byte) (*reported, error) {
	p := is.params
	s, reason := p.Split(data)
	if reason != Accepted {
		return nil, fmt.Errorf("this is not a frame sealed for this fleet (%s)", reason)
	}
	s.Tick = is.TickOf(s)
	r := &reported{Issuer: is, Sealed: s, period: p.PeriodOf(s.Tick)}
	step := p.newStepKeys(is.t(p.StepOf(s.Tick)))
	t := newTranscript(len(data))
	r.vnoHolds = t.check(&step, psid, data, &s)
	r.eno = t.eno(len(s.Payload))
	if p.Profile.hasTags() {
		r.claimed = r.eno.mask(&step, handle(s.Handle))
		tags, d, keys := p.tags(), s.digest(&r.eno), is.tagKeys(r.period)
		senderKeys, right := make([]sipKey, len(keys)), make([]byte, len(s.Tags))
		r.claimed.deriveKeys(senderKeys, keys)
		tags.write(right, senderKeys, &d)
		for j := range keys {
			if tags.read(s.Tags, j) == tags.read(right, j) {
				r.right.Add(j)
			}
		}
	}
	return r, nil
}

// claimedNumber returns the vehicle number in the frame's handle.
func (r *reported) claimedNumber() uint32 {
	plain := r.maskSerial(r.period, r.claimed)
	return binary.BigEndian.Uint32(plain[linkSize:])
}

// bears reports whether the frame has a vehicle's handle, and its mark.
func (r *reported) bears(v Vehicle) (named, marked bool) {
	_, markKey, link := r.seed(v, r.period).open()
	own, mark := r.handle(v, r.period, link), r.eno.mark(&markKey)
	return r.params.Profile.hasTags() && equal(own[:], r.claimed[:]), equal(mark[:], r.Mark)
}
