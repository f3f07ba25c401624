package main

import "fmt"

// sipARM64 hashes two keys at a time, in R4 to R7 and R8 to R11, so that a core that runs
// instructions in order always has a pair. NEON would be slower: it has two lanes and no rotation.
func sipARM64(f *file) {
	// both writes each instruction for both keys, whose state is %[1]s to %[4]s and whose spare is %[5]s.
	both := func(formats ...string) {
		for _, format := range formats {
			f.op(format, "R4", "R5", "R6", "R7", "R12")
			f.op(format, "R8", "R9", "R10", "R11", "R13")
		}
	}
	firstHalf := func() {
		both("ADD %[2]s, %[1]s", "ADD %[4]s, %[3]s", "EOR %[2]s@>51, %[1]s, %[2]s", "EOR %[4]s@>48, %[3]s, %[4]s")
	}
	f.macro("ROUND", func() {
		firstHalf()
		both("ROR $32, %[1]s", "ADD %[2]s, %[3]s", "ADD %[4]s, %[1]s", "EOR %[2]s@>47, %[3]s, %[2]s", "EOR %[4]s@>43, %[1]s, %[4]s", "ROR $32, %[3]s")
	})
	// sum ends the last four rounds in the spares. Part of the last half round cancels.
	sum := func() {
		both("EOR R26, %[3]s")
		f.op("ROUND; ROUND; ROUND")
		firstHalf()
		both("ADD %[2]s, %[3]s", "EOR %[4]s@>43, %[3]s, %[5]s", "EOR %[2]s@>47, %[5]s", "EOR %[3]s@>32, %[5]s")
	}

	// kernel writes func(dst *T, keys *SipKey, count int, m *Short). R26 is the mark that starts the last rounds.
	kernel := func(name string, wide bool, finish func()) {
		f.text(name, 0, 32)
		f.op("MOVD dst+0(FP), R0; MOVD keys+8(FP), R1; MOVD count+16(FP), R2; MOVD m+24(FP), R3; MOVD Short_count(R3), R23; ADD $Short_words, R3")
		for i, word := range sipInitial {
			if wide && i == 1 {
				word ^= 0xee
			}
			f.op("MOVD $%#x, R%d", word, 19+i)
		}
		f.op("ADD R23<<3, R3, R23; MOVD $%#x, R26; MOVD $0xdd, R17; MOVD ZR, R16", map[bool]int{false: 0xff, true: 0xee}[wide])
		f.label("keys")
		f.op("LDP 16(R1), (R10, R11); LDP.P 32(R1), (R6, R7); MOVD R3, R24")
		for i := range 4 {
			both(fmt.Sprintf("EOR R%d, %%[%d]s, %%[%d]s", 19+i, 3+i%2, 1+i))
		}
		f.label("words")
		f.op("MOVD.P 8(R24), R25")
		both("EOR R25, %[4]s")
		f.op("ROUND; ROUND; CMP R23, R24")
		both("EOR R25, %[1]s")
		f.op("BNE words")
		finish()
		f.op("SUB $2, R2; CBNZ R2, keys; RET")
	}
	kernel("sipSums", false, func() {
		sum()
		f.op("STP.P (R12, R13), 16(R0)")
	})
	kernel("sipDerive", true, func() {
		both("EOR R26, %[3]s")
		for word := range 2 {
			f.op("ROUND; ROUND; ROUND; ROUND")
			both("EOR %[1]s, %[2]s, %[5]s", "EOR %[3]s, %[5]s", "EOR %[4]s, %[5]s")
			f.op("MOVD R12, %d(R0); MOVD R13, %d(R0)", 8*word, 16+8*word)
			if word == 0 {
				both("EOR R17, %[2]s")
			}
		}
		f.op("ADD $32, R0")
	})
	kernel("sipBits", false, func() {
		sum()
		// Bits enter R16 from the top, and the pointer moves on after every eighth key.
		f.op("EXTR $1, R16, R12, R16; EXTR $1, R16, R13, R16; AND $7, R2, R14; CMP $2, R14; LSR $56, R16, R12; MOVB R12, (R0); CINC EQ, R0, R0")
	})
}
