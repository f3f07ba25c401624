package cluster

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/v2vauth/obud/internal/format/fields"
)

// formatVersion is the first byte of a stored Grant, Notice or Member.
const formatVersion = 1

// Grant is one member's part of one deal. It holds secrets, but no token.
type Grant struct {
	charter     Charter
	notice      Notice // which deal this is, and its first step
	admitted    uint64 // a tick
	tickKey     key    // the admission key of that tick
	nextStepKey key    // the admission key of the step after that tick's
	replySecret key
	x           coordinate
	share       polynomial
	steps       []grantStep // from firstStep to the cluster's end
}

type grantStep struct {
	h    []byte
	xuth xuth
}

func (g *Grant) firstStep() uint64 { return max(g.notice.from, g.admitted/g.charter.stepTicks()) }

// MarshalBinary encodes the grant, secrets included.
func (g *Grant) MarshalBinary() ([]byte, error) { return g.append([]byte{formatVersion}), nil }

// UnmarshalBinary decodes what MarshalBinary wrote.
func (g *Grant) UnmarshalBinary(data []byte) error {
	r := newReader("grant", data)
	r.Fail(g.read(r))
	return r.Finish()
}

func (g *Grant) append(b []byte) []byte {
	c := g.charter
	b = append(append(b, c.ID[:]...), byte(c.Threshold))
	b = binary.BigEndian.AppendUint16(b, uint16(c.Steps))
	b = binary.BigEndian.AppendUint64(b, c.First)
	b = binary.BigEndian.AppendUint32(b, uint32(c.stepTicks()))
	b = binary.BigEndian.AppendUint64(g.notice.append(b), g.admitted)
	for _, field := range [][]byte{g.tickKey[:], g.nextStepKey[:], g.replySecret[:], g.x[:]} {
		b = append(b, field...)
	}
	for i := range g.share {
		b = append(b, g.share[i].Bytes()...)
	}
	for _, s := range g.steps {
		b = append(append(b, s.h...), s.xuth[:]...)
	}
	return b
}

func (g *Grant) read(r *fields.Reader) error {
	*g = Grant{}
	c := &g.charter
	r.Fill(c.ID[:])
	c.Threshold, c.Steps, c.First = int(r.Uint(1)), int(r.Uint(2)), r.Uint(8)
	c.Step = time.Duration(r.Uint(4)) * tickLength
	g.notice.read(r)
	g.admitted = r.Uint(8)
	r.Fill(g.tickKey[:], g.nextStepKey[:], g.replySecret[:], g.x[:])
	if err := c.validate(); err != nil {
		return err
	}
	if min(g.notice.from, g.admitted/c.stepTicks()) < c.First || g.firstStep() >= c.end() || g.notice.number == dissolved {
		return errors.New("cluster: the grant lies outside the cluster's life")
	}
	g.share = make(polynomial, c.Steps)
	for i := range g.share {
		if _, err := g.share[i].SetCanonicalBytes(r.Bytes(32)); err != nil {
			return errors.New("cluster: the grant's share is damaged")
		}
	}
	g.steps = make([]grantStep, c.end()-g.firstStep())
	for i := range g.steps {
		g.steps[i].h = r.Bytes(c.Threshold * commitmentSize)
		r.Fill(g.steps[i].xuth[:])
	}
	return nil
}

// Notice is the authority's signed word that a cluster's earlier deals end at a
// step, because a new deal starts there or the cluster is dissolved.
type Notice struct {
	number    uint32 // of the new deal, or dissolved
	from      uint64
	signature [ed25519.SignatureSize]byte
}

const dissolved = math.MaxUint32

// MarshalBinary encodes the notice.
func (n Notice) MarshalBinary() ([]byte, error) { return n.append([]byte{formatVersion}), nil }

// UnmarshalBinary decodes what MarshalBinary wrote. [Member.Notify] checks the signature.
func (n *Notice) UnmarshalBinary(data []byte) error {
	r := newReader("notice", data)
	n.read(r)
	return r.Finish()
}

func (n Notice) append(b []byte) []byte {
	b = binary.BigEndian.AppendUint32(b, n.number)
	return append(binary.BigEndian.AppendUint64(b, n.from), n.signature[:]...)
}

func (n *Notice) read(r *fields.Reader) {
	n.number, n.from = uint32(r.Uint(4)), r.Uint(8)
	r.Fill(n.signature[:])
}

func (n Notice) signed(id ID) []byte {
	return bytes.Join([][]byte{[]byte(labelPrefix + "notice\x00"), id[:], be32(n.number), be64(n.from)}, nil)
}

func newReader(what string, data []byte) *fields.Reader {
	r := &fields.Reader{Subject: "cluster: the " + what, Rest: data}
	if v := r.Uint(1); v != formatVersion {
		r.Fail(fmt.Errorf("%s has format version %d and this build reads version %d; upgrade obud", r.Subject, v, formatVersion))
	}
	return r
}
