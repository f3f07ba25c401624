package pilot

import (
	"bytes"
	"context"
	"math/big"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/forge"
	"github.com/v2vauth/obud/internal/tool/sim"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/wsmp"
)

const (
	bsmPSID = 0x20
	// A roamer is out of coverage for tunnel seconds of every lap.
	lap, tunnel = 100, 45
	// silentAfter stands for the days after which a vehicle is called silent.
	silentAfter = 2 * time.Minute
)

// Drive runs the cars until ctx ends. The operator may revoke any of them meanwhile,
// so one that fails to send or to report is passed over.
func (p *Pilot) Drive(ctx context.Context) {
	random := rand.New(rand.NewPCG(1, 1))
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for second := 0; ctx.Err() == nil; second++ {
		// At first, only the dead car can have been away for so long.
		config := p.Authority().Config()
		config.SilentAfter = min(time.Since(p.died)*9/10, silentAfter)
		p.Authority().Configure(config)

		if p.twin != nil {
			if v, _ := p.Authority().Fleet().Vehicle(ctx, Cloned); slices.Contains(v.Attention, authority.Cloned) {
				_ = p.twin.Stop() // the mark stays
				p.twin = nil
			}
		}
		for i, name := range roamers {
			if phase := second - i*lap/len(roamers)/2; phase >= 0 {
				p.cars[name].SetCoverage(phase%lap >= tunnel)
			}
		}
		for _, v := range p.cars {
			_, _ = v.App.Send(ctx, client.Outgoing{PSID: bsmPSID, Payload: basicSafetyMessage(second, 8+6*random.Float64(), random)})
		}
		switch second % 60 {
		case 1:
			p.lie(ctx, []byte("ice on the bridge"), "warns of ice, and it is 14 °C", "bus-04", "van-01", "taxi-02")
		case 3:
			p.lie(ctx, basicSafetyMessage(second, 83, random), "claims 299 km/h in town", "bus-05", "van-03")
		}
		if second%120 < 20 {
			p.forge(random)
		}
		p.abuse(second, random)
		select {
		case <-ctx.Done():
		case <-ticker.C:
		}
	}
}

// lie has the liar send a payload, which the witnesses' applications report.
func (p *Pilot) lie(ctx context.Context, payload []byte, complaint string, witnesses ...string) {
	ctx, cancel := context.WithTimeout(ctx, time.Second) // once the liar is revoked, nothing arrives
	defer cancel()
	streams := map[*sim.Vehicle]*client.Stream{}
	for _, name := range witnesses {
		if stream, err := p.cars[name].App.Listen(ctx, client.Filter{Frames: true}); err == nil {
			defer stream.Close()
			streams[p.cars[name]] = stream
		}
	}
	if _, err := p.cars[Liar].App.Send(ctx, client.Outgoing{PSID: bsmPSID, Payload: payload}); err != nil {
		return
	}
	for witness, stream := range streams {
		for e, err := stream.Next(); err == nil; e, err = stream.Next() {
			if bytes.Equal(e.Payload, payload) {
				_ = witness.App.Report(ctx, client.Report{ID: e.ID, Reason: complaint})
				p.heard = e.Frame
				break
			}
		}
	}
}

// forge sends frames under no vehicle's name, with the copied card's keys for as long as it has any.
func (p *Pilot) forge(random *rand.Rand) {
	now := pseudonym.TickAt(time.Now())
	thief, err := sim.CopyCards(now, p.cars[Copied])
	for i := 0; i < 8 && err == nil; i++ {
		var wsm []byte
		if wsm, err = wsmp.AppendUnsecured(nil, bsmPSID, thief.Forge(bsmPSID, []byte("crash ahead"), now, forge.Plan{}, random)); err == nil {
			err = p.forger.Send(wsm, 0)
		}
	}
}

// abuse sends an old frame again, or noise.
func (p *Pilot) abuse(second int, random *rand.Rand) {
	if second%60 > 20 && p.heard != nil && random.IntN(2) == 0 {
		_ = p.outsider.Send(p.heard, 0)
	}
	if random.IntN(3) == 0 {
		_ = p.outsider.Send([]byte("noise"), 0)
	}
}

// basicSafetyMessage encodes an SAE J2735 BSM with only its core fields, at a speed in m/s.
func basicSafetyMessage(second int, speed float64, random *rand.Rand) []byte {
	const latitude, longitude = 42.2808, -83.7430
	fields := []struct {
		bits  uint
		value int
	}{
		{3, 0}, {7, second % 128}, {32, int(random.Int32())}, {16, time.Now().Second() * 1000},
		{31, (latitude+90)*1e7 + random.IntN(1e5)}, {32, (longitude+180)*1e7 + random.IntN(1e5)}, {16, 4096 + 2560},
		{8, 30}, {8, 20}, {16, 0}, // the position's accuracy
		{3, 2}, {13, int(speed * 50)}, {15, random.IntN(28800)}, {8, 126}, // forward; speed, heading, steering
		{12, 2000}, {12, 2000}, {8, 127}, {16, 32767}, {15, 0}, // no acceleration, turning or braking
		{10, 185}, {12, 470}, {3, 0}, // width and length in cm, and padding
	}
	body, bits := new(big.Int), uint(0)
	for _, f := range fields {
		body.Lsh(body, f.bits).Or(body, big.NewInt(int64(f.value)))
		bits += f.bits
	}
	return append([]byte{0, 20, byte(bits / 8)}, body.FillBytes(make([]byte, bits/8))...)
}
