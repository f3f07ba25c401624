package main

// armState is sixteen registers, as four rows of four. Go reserves R18.
var armState = []any{"R4", "R5", "R6", "R7", "R8", "R9", "R10", "R11", "R12", "R13", "R14", "R15", "R16", "R17", "R19", "R20"}

// sipARM64 hashes four keys at a time, so that a core that runs instructions in order does
// not wait. NEON has two lanes and no rotation, and would be half as fast on a Cortex-A53.
func sipARM64(f *file) {
	f.data("initial", sipInitial...)

	// each writes instructions for every key, whose state is %[1]s to %[4]s.
	each := func(formats ...string) {
		for _, format := range formats {
			for key := range 4 {
				f.op(format, armState[4*key:][:4]...)
			}
		}
	}
	firstHalf := func() {
		each("ADD %[2]s, %[1]s", "ADD %[4]s, %[3]s", "EOR %[2]s@>51, %[1]s, %[2]s", "EOR %[4]s@>48, %[3]s, %[4]s")
	}
	f.macro("ROUND", func() {
		firstHalf()
		each("ROR $32, %[1]s", "ADD %[2]s, %[3]s", "ADD %[4]s, %[1]s", "EOR %[2]s@>47, %[3]s, %[2]s", "EOR %[4]s@>43, %[1]s, %[4]s", "ROR $32, %[3]s")
	})
	mark := func(value int, word string) {
		f.op("MOVD $%#x, R26", value)
		each("EOR R26, " + word)
	}
	// sum takes the last four rounds, and leaves the hash in v0. Part of the last half round cancels.
	sum := func() {
		mark(0xff, "%[3]s")
		f.op("ROUND; ROUND; ROUND")
		firstHalf()
		each("ADD %[2]s, %[3]s", "EOR %[4]s@>43, %[3]s, %[1]s", "EOR %[2]s@>47, %[1]s", "EOR %[3]s@>32, %[1]s")
	}

	// kernel writes func(dst *T, keys *SipKey, count int, m *Short).
	kernel := func(name string, wide bool, finish func()) {
		f.text(name, 0, 32)
		f.op("MOVD dst+0(FP), R0; MOVD keys+8(FP), R1; MOVD count+16(FP), R2; MOVD m+24(FP), R3; MOVD $initial<>(SB), R22")
		f.op("MOVD Short_count(R3), R23; ADD $Short_words, R3; ADD R23<<3, R3, R23; MOVD ZR, R21")
		f.label("keys")
		each("LDP.P 16(R1), (%[3]s, %[4]s)")
		f.op("LDP (R22), (R25, R26); MOVD R3, R24")
		each("EOR R25, %[3]s, %[1]s", "EOR R26, %[4]s, %[2]s")
		f.op("LDP 16(R22), (R25, R26)")
		each("EOR R25, %[3]s", "EOR R26, %[4]s")
		if wide {
			mark(0xee, "%[2]s")
		}
		f.label("words")
		f.op("MOVD.P 8(R24), R25")
		each("EOR R25, %[4]s")
		f.op("ROUND; ROUND; CMP R23, R24")
		each("EOR R25, %[1]s")
		f.op("BNE words")
		finish()
		f.op("SUB $4, R2; CBNZ R2, keys; RET")
	}
	kernel("sipSums", false, func() {
		sum()
		each("MOVD.P %[1]s, 8(R0)")
	})
	kernel("sipDerive", true, func() {
		half := func() {
			f.op("ROUND; ROUND; ROUND; ROUND")
			each("EOR %[1]s, %[2]s, R25; EOR %[3]s, %[4]s, R26; EOR R26, R25; MOVD.P R25, 16(R0)")
		}
		mark(0xee, "%[3]s")
		half()
		f.op("SUB $56, R0")
		mark(0xdd, "%[2]s")
		half()
		f.op("SUB $8, R0")
	})
	kernel("sipBits", false, func() {
		sum()
		// Bits enter R21 from the top, and the pointer moves on after every eighth key.
		each("EXTR $1, R21, %[1]s, R21")
		f.op("TST $4, R2; LSR $56, R21, R25; MOVB R25, (R0); CINC NE, R0, R0")
	})
}
