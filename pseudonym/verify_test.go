package pseudonym

import (
	"bytes"
	"encoding/binary"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/testutil"
)

func TestEveryFlippedBitIsDropped(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		sender, receiver := f.enrol(), f.enrol()
		data := sender.seal(f.bytes(60), noon)
		for bit := range 8 * len(data) {
			altered := slices.Clone(data)
			altered[bit/8] ^= 1 << (bit % 8)
			if receiver.verify(altered, noon) == Accepted {
				t.Errorf("accepted with bit %d flipped", bit)
			}
		}
		for bit := range 32 {
			if _, reason := receiver.verifier.Verify(testPSID^1<<bit, data, noon); reason != BadVno {
				t.Errorf("PSID bit %d flipped: got %q", bit, reason)
			}
		}
		receiver.expect(Accepted, data, noon)
	})
}

func TestHonestFramesPassAcrossBoundaries(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		sender := f.enrol()
		for _, skew := range []Tick{-10, -1, 0, 10} { // one receiver of each class
			receiver := f.enrol()
			for _, boundary := range []Tick{midnight - ticks(f.params.Period), midnight - ticks(f.params.Step), midnight} {
				for tick := boundary - 15; tick <= boundary+15; tick++ {
					payload := f.bytes(int(tick % 40))
					m, reason := receiver.verifier.Verify(testPSID, sender.seal(payload, tick), tick+skew)
					if reason != Accepted || !bytes.Equal(m.Payload, payload) || m.Tick != tick {
						t.Fatalf("tick %d, skew %d: got %q, %+v", tick, skew, reason, m)
					}
				}
			}
		}
	})
}

func TestFreshnessIsExact(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		for _, now := range []Tick{noon, midnight - 21, midnight - 20, midnight, midnight + 19, midnight + 20} {
			sender, receiver := f.enrol(), f.enrol()
			for offset, want := range map[Tick]Reason{-21: Stale, -20: Accepted, 20: Accepted, 21: Stale} {
				receiver.expect(want, sender.seal(nil, now+offset), now)
			}
		}
	})
}

func TestSamePayloadTwiceArrivesTwiceButSameFrameOnce(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		sender, receiver := f.enrol(), f.enrol()
		first, second := sender.seal([]byte("brake"), noon), sender.seal([]byte("brake"), noon)
		receiver.expect(Accepted, first, noon)
		receiver.expect(Accepted, second, noon)
		receiver.expect(Replay, first, noon+20)
		receiver.expect(Stale, first, noon+21)
	})
}

func TestOwnFrameIsAnEcho(t *testing.T) {
	f := newFleet(t, Guarded)
	u := f.enrol()
	data, eno, err := u.keys(f.params.PeriodOf(noon)).Seal(nil, testPSID, []byte("x"), noon, Nonce{1})
	if err != nil {
		t.Fatal(err)
	}
	u.verifier.Sent(noon, eno)
	u.expect(Echo, data, noon)
}

func TestOtherProfilesAndPlainDataAreNamed(t *testing.T) {
	receiver := newFleet(t, Guarded).enrol()
	receiver.expect(WrongProfile, newFleet(t, Compact).enrol().seal(nil, noon), noon)
	receiver.expect(Unsealed, []byte("plain"), noon)
	receiver.expect(Unsealed, nil, noon)
	receiver.expect(Malformed, receiver.seal(nil, noon)[1:], noon)

	unprovisioned := NewVerifier(receiver.fleet.params, func(Period) (*Keys, *Index) { return nil, nil })
	if _, reason := unprovisioned.Verify(testPSID, receiver.seal(nil, noon), noon); reason != NoKeys {
		t.Errorf("with no keys: got %q", reason)
	}
}

func TestSealRefusesWhatItCannotSeal(t *testing.T) {
	f := newFleet(t, Guarded)
	sender, receiver := f.enrol(), f.enrol()
	keys, limit := sender.keys(f.params.PeriodOf(noon)), MaxSealed-f.params.Overhead()
	receiver.expect(Accepted, sender.seal(make([]byte, limit), noon), noon)
	if _, _, err := keys.Seal(nil, testPSID, make([]byte, limit+1), noon, Nonce{}); err == nil || !strings.Contains(err.Error(), "1965") {
		t.Errorf("oversize payload: got %v, want the limit named", err)
	}
	if _, _, err := keys.Seal(nil, testPSID, nil, noon+ticks(time.Hour), Nonce{}); err == nil {
		t.Error("sealed for another period")
	}
}

func TestNoTrailerFieldRepeatsOrCounts(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		sender, frames := f.enrol(), f.samples(10_000)
		fields := map[string][][]byte{}
		for range frames {
			s, _ := f.params.Split(sender.seal([]byte("the same payload, in the same tick"), noon))
			for name, field := range map[string][]byte{
				"nonce": s.Nonce[:], "residue": s.Residue, "mark": s.Mark, "handle": s.Handle, "tags": s.Tags, "vno": s.Vno,
			} {
				if len(field) > 0 {
					fields[name] = append(fields[name], field)
				}
			}
		}
		for name, values := range fields {
			distinct := map[string]bool{}
			for _, v := range values {
				distinct[string(v)] = true
			}
			if len(distinct) != frames {
				t.Errorf("%s: only %d distinct values", name, len(distinct))
			}
			// In a counter or a constant, of either byte order and any width, some
			// pair of bytes moves by the same amount most of the time.
			for at := 0; at+2 <= len(values[0]); at += 2 {
				var steps [1 << 16]uint8
				for i := 1; i < frames; i++ {
					step := binary.BigEndian.Uint16(values[i][at:]) - binary.BigEndian.Uint16(values[i-1][at:])
					if steps[step]++; steps[step] > 10 {
						t.Fatalf("%s: bytes %d and %d keep moving by %d", name, at, at+1, step)
					}
				}
			}
		}
	})
}

func TestOtherShapesWork(t *testing.T) {
	for _, shape := range [][4]int{{8, 1, 1, 1}, {2, 16, 8, 8}, {3, 3, 2, 5}} {
		p := DefaultParams()
		p.Classes, p.ClassPrimes, p.DegreeX, p.DegreeY = shape[0], shape[1], shape[2], shape[3]
		p.Profile = Bound
		f := newFleetWith(t, p)
		sender, receiver := f.enrol(), f.enrol()
		data := sender.seal([]byte("x"), noon)
		receiver.expect(Accepted, data, noon)
		if got := testutil.Must(f.Trace(testPSID, data, f)); got.Verdict != Proven || got.Vehicle != sender.Vehicle || !got.Intact {
			t.Errorf("shape %v: traced to %+v", shape, got)
		}
		if got, want := f.modulus.BitLen(), 256*shape[0]*shape[1]; got != want {
			t.Errorf("shape %v: M has %d bits, want %d", shape, got, want)
		}
	}
}

func TestVerifyDoesNotAllocate(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		sender, revoked, receiver := f.enrol(), f.enrol(), f.enrol()
		testutil.Must(receiver.blacklist.Add(revoked.revoke(noon)))
		n := f.params.PeriodOf(noon)
		keys, index, in := receiver.keys(n), receiver.blacklist.Index(n), openUnits(noon, sender)
		verifier := NewVerifier(f.params, func(Period) (*Keys, *Index) { return keys, index })

		type arrival struct {
			data []byte
			now  Tick
			want Reason
		}
		// The first batch grows every slot of the replay cache, and the others are measured.
		// The count is the whole process's; averaging two rounds off a stray one of the runtime's.
		var batches [3][]arrival
		const perBatch = 60
		for i := range len(batches) * perBatch {
			now, batch := noon+Tick(i), &batches[i/perBatch]
			for _, data := range sender.hear(10, now) {
				*batch = append(*batch, arrival{data, now, Accepted}, arrival{data, now, Replay})
			}
			forged, want := in.write(now), BadTags
			clear(forged.Tags)
			if !f.params.Profile.hasTags() {
				copy(forged.Residue, in.cred.id.modulus)
				want = BadLegendre
			}
			*batch = append(*batch, arrival{forged.finish(), now, want}, arrival{revoked.seal(nil, now), now, Blacklisted},
				arrival{forged.data[1:], now, BadVno}, arrival{forged.data, now + 99, Stale}, arrival{nil, now, Unsealed})
		}
		run := 0
		allocations := testing.AllocsPerRun(2, func() {
			for _, a := range batches[run] {
				if _, got := verifier.Verify(testPSID, a.data, a.now); got != a.want {
					t.Fatalf("got %q, want %q", got, a.want)
				}
			}
			run++
		})
		if allocations != 0 {
			t.Errorf("%v allocations in %d frames", allocations, len(batches[1]))
		}
	})
}

func TestSealDoesNotAllocate(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		keys, buf := f.enrol().keys(f.params.PeriodOf(noon)), make([]byte, 0, MaxSealed)
		allocations := testing.AllocsPerRun(10, func() {
			if _, _, err := keys.Seal(buf, testPSID, nil, noon, Nonce{}); err != nil {
				t.Fatal(err)
			}
		})
		if allocations != 0 {
			t.Errorf("%v allocations", allocations)
		}
	})
}

func TestReceiverTakesOnlyItsOwnVersion(t *testing.T) {
	for _, profile := range Profiles() {
		one, two := newFleet(t, profile).enrol(), newFleet2(t, profile, DefaultThreshold).enrol()
		old, current := one.seal(nil, noon), two.seal(nil, noon)
		one.expect(Unsealed, current, noon)
		two.expect(WrongProfile, old, noon)

		// With one master key too, a frame cannot be relabelled.
		old[len(old)-1], current[len(current)-1] = current[len(current)-1], old[len(old)-1]
		if one.accepts(current, noon) || two.accepts(old, noon) {
			t.Errorf("%s: accepted a frame with the other version's suffix", profile)
		}
	}
}

func TestFrameUnderTheReceiversOwnPseudonymIsNoticed(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		receiver, other := f.enrol(), f.enrol()
		check := func(what string, data []byte, want Ownership) {
			if m, reason := receiver.verifier.Verify(testPSID, data, noon); reason != Accepted || m.Own != want {
				t.Errorf("%s: got %q and ownership %d, want %d", what, reason, m.Own, want)
			}
		}
		check("a neighbour", other.seal(nil, noon), NotOwn)
		check("a copy of the unit", receiver.seal(nil, noon), OwnKeys)
		in, want := openAllTagKeys(f, noon), NotOwn
		if f.params.Profile.hasTags() {
			want = OwnHandle
		}
		check("a forger", in.impersonate(in.study(receiver.hear(9, noon)), noon, nil), want)
	})
}

func TestHandleLastsForOneSenderAndPeriod(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		a, b, receiver := f.enrol(), f.enrol(), f.enrol()
		handleOf := func(u *unit, tick Tick) Handle {
			m, _ := receiver.verifier.Verify(testPSID, u.seal(nil, tick), tick)
			return m.Handle
		}
		first, untagged := handleOf(a, noon), !f.params.Profile.hasTags()
		if handleOf(a, noon+100) != first || (first == Handle{}) != untagged ||
			(handleOf(b, noon+100) == first) != untagged || (handleOf(a, noon+ticks(f.params.Period)) == first) != untagged {
			t.Errorf("the handle is %x", first)
		}
	})
}

func FuzzVerify(f *testing.F)         { fuzzVerify(f, newFleet(f, Guarded)) }
func FuzzVerifyVersion2(f *testing.F) { fuzzVerify(f, newFleet2(f, Guarded, 9)) }

func fuzzVerify(f *testing.F, fleet *fleet) {
	sender, receiver := fleet.enrol(), fleet.enrol()
	honest := sender.seal([]byte("seed"), noon)
	f.Add(honest)
	f.Add(honest[4:])
	f.Fuzz(func(t *testing.T, data []byte) {
		if receiver.verify(data, noon) == Accepted && !bytes.Equal(data, honest) {
			t.Fatal("accepted a frame that nobody sealed")
		}
		if finding, err := fleet.Trace(testPSID, data, fleet); err == nil && finding.Intact && !bytes.Equal(data, honest) {
			t.Fatal("traced a frame that nobody sealed as intact")
		}
		_, sealed := receiver.verifier.SealedAt(testPSID, data)
		if e, _ := fleet.Examine(testPSID, data, fleet); e.Forged() || e.VnoHolds != sealed || sealed != bytes.Equal(data, honest) {
			t.Fatalf("vno holds for the receiver: %v; for the authority: %+v", sealed, e)
		}
	})
}
