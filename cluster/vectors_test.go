package cluster

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"flag"
	"os"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/testutil"
)

var update = flag.Bool("update", false, "rewrite testdata/vectors.json")

const vectorsFile = "testdata/vectors.json"

type hexBytes []byte

func (h hexBytes) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, h), nil }

func (h *hexBytes) UnmarshalText(text []byte) (err error) {
	*h, err = hex.AppendDecode(nil, text)
	return err
}

// vectors is explained in docs/protocol.md.
type vectors struct {
	DealerSecret hexBytes      `json:"dealer_secret"`
	AuthorityKey hexBytes      `json:"authority_key"`
	TidSum       hexBytes      `json:"tid_sum"`
	Name         string        `json:"name"`
	ID           hexBytes      `json:"id"`
	Steps        []vectorStep  `json:"steps"`
	Grant        hexBytes      `json:"grant"`
	Tick         uint64        `json:"tick"`
	AdmissionKey hexBytes      `json:"admission_key"`
	Frames       []vectorFrame `json:"frames"`
}

type vectorStep struct {
	Step   uint64   `json:"step"`
	Secret hexBytes `json:"step_secret"`
	Y      hexBytes `json:"y"`
	Point  hexBytes `json:"point"`
	Reply  hexBytes `json:"reply_key"`
	Token  hexBytes `json:"token"`
}

type vectorFrame struct {
	Comment   string   `json:"comment"`
	Nonce     hexBytes `json:"nonce"`
	Plaintext hexBytes `json:"plaintext"`
	Body      hexBytes `json:"body"`
	Outcome   string   `json:"outcome"`
}

var outcomeNames = map[Outcome]string{
	Foreign: "foreign", Delivered: "delivered", Absorbed: "absorbed", Noticed: "noticed",
	Unreadable: "unreadable", Superseded: "superseded", Invalid: "invalid",
}

func makeVectors() vectors {
	d, c := testDealer(), testCharter(3, 2, time.Second)
	v := vectors{DealerSecret: d.Secret[:], AuthorityKey: hexBytes(testConfig(0).Authority), TidSum: hexBytes{1, 2, 3}, Name: "platoon"}
	c.ID = NewID(d.StepSecret(c.First), v.TidSum, v.Name)
	deal := testutil.Must(d.Deal(c, 0, c.First))
	grant := func(vehicle uint32) *Grant { return testutil.Must(deal.Grant(vehicle, tickAt(epoch)+2)) }
	own := grant(1)
	v.ID, v.Grant, v.Tick = c.ID[:], testutil.Must(own.MarshalBinary()), tickAt(epoch)+5
	for step := c.First; step < c.end(); step++ {
		secret, p, reply, token := d.StepSecret(step), pointOf(own, step), replyKey(own.replySecret, step), deal.trueToken(step)
		v.Steps = append(v.Steps, vectorStep{step, secret[:], stepY(secret, c.ID, step).Bytes(), append(p.x[:], p.s[:]...), reply[:], token[:]})
	}
	base, _ := newHolding(own).admissionKey(v.Tick)
	v.AdmissionKey = base[:]
	add := func(comment string, k kind, base, token key, plaintext []byte, outcome Outcome) {
		stamp := Stamp{Tick: v.Tick, Nonce: [8]byte{7: byte(len(v.Frames))}}
		v.Frames = append(v.Frames, vectorFrame{comment, stamp.Nonce[:], plaintext, sealBody(k, base, token, stamp, plaintext), outcomeNames[outcome]})
	}
	pointFrom := func(vehicle uint32, step uint64) control {
		return control{step: step, point: pointOf(grant(vehicle), step)}
	}
	token, message := deal.trueToken(c.First), append(be32(testPSID), "hello"...)
	ask, wrong := pointFrom(4, c.First), pointFrom(2, c.First)
	ask.xuth = grant(4).steps[0].xuth
	wrong.point.s[0] ^= 1
	forged := d.Dissolve(c.ID, c.First+1)
	forged.from--

	add("traffic before the token is held", kindTraffic, base, token, message, Unreadable)
	add("offer with a wrong point", kindOffer, base, key{}, wrong.bytes(), Invalid)
	add("offer from vehicle 2", kindOffer, base, key{}, pointFrom(2, c.First).bytes(), Absorbed)
	add("answer from vehicle 3, which completes the token", kindAnswer, replyKey(own.replySecret, c.First), key{}, pointFrom(3, c.First).bytes(), Absorbed)
	add("traffic", kindTraffic, base, token, message, Delivered)
	add("traffic under the next step's token", kindTraffic, base, deal.trueToken(c.First+1), message, Invalid)
	add("traffic under the next tick's admission key", kindTraffic, base.nextTick(), token, message, Foreign)
	add("ask from vehicle 4", kindAsk, base, key{}, ask.bytes(), Absorbed)
	add("ask with no xuth", kindAsk, base, key{}, pointFrom(4, c.First).bytes(), Invalid)
	add("update from vehicle 2", kindUpdate, base, token, pointFrom(2, c.First+1).bytes(), Absorbed)
	add("notice with an altered step", kindNotice, base, key{}, forged.padded(), Invalid)
	add("notice of dissolution from this step", kindNotice, base, key{}, d.Dissolve(c.ID, c.First).padded(), Noticed)
	add("traffic after that", kindTraffic, base, token, message, Superseded)
	return v
}

func TestVectorsAreWhatWeMake(t *testing.T) {
	made := append(testutil.Must(json.MarshalIndent(makeVectors(), "", "  ")), '\n')
	if *update {
		if err := os.WriteFile(vectorsFile, made, 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if !bytes.Equal(made, testutil.Must(os.ReadFile(vectorsFile))) {
		t.Error("the formats have changed, which breaks every unit in the field")
	}
}

func TestVectorsAreRead(t *testing.T) {
	var v vectors
	var g Grant
	if err := json.Unmarshal(testutil.Must(os.ReadFile(vectorsFile)), &v); err != nil || len(v.Frames) == 0 {
		t.Fatal("no vectors: ", err)
	}
	if err := g.UnmarshalBinary(v.Grant); err != nil {
		t.Fatal(err)
	}
	config := testConfig(1)
	config.Authority = []byte(v.AuthorityKey)
	config.StepSecret = func(step uint64) ([32]byte, bool) { return [32]byte(v.Steps[step-v.Steps[0].Step].Secret), true }
	m := testutil.Must(NewMember(config, &g))
	if m.Poll(tickStart(v.Tick-2), [8]byte{}) != nil || m.Poll(tickStart(v.Tick), [8]byte{}) == nil {
		t.Fatal("the member should have asked once")
	}
	for _, f := range v.Frames {
		got, outcome := m.Receive(tickStart(v.Tick), Stamp{v.Tick, [8]byte(f.Nonce)}, f.Body)
		if outcomeNames[outcome] != f.Outcome {
			t.Errorf("%s: %s, want %s", f.Comment, outcomeNames[outcome], f.Outcome)
		}
		if outcome == Delivered && !bytes.Equal(append(be32(got.PSID), got.Payload...), f.Plaintext) {
			t.Errorf("%s: read %+v", f.Comment, got)
		}
	}
}
