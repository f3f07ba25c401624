package main

import "fmt"

// A term is Winograd's (x.a + y.a)·(x.b + y.b), for the addresses of two pairs.
type term struct {
	x, y string
	use  string // instructions for its product, whose words are %[1]s and %[2]s
}

const addToColumn = "ADDS %[1]s, R8; ADC %[2]s, R9"

// pipeline writes terms so that each is loaded, summed, multiplied and used in four successive
// steps. The multiplier of a core that runs instructions in order then never waits.
func pipeline(f *file, terms []term) {
	products := [2][]any{{"R14", "R15"}, {"R16", "R17"}}
	has := func(i int) bool { return i >= 0 && i < len(terms) }
	for i := -2; i <= len(terms); i++ {
		now, before := products[i&1], products[^i&1]
		if has(i-1) && has(i+2) && terms[i-1].use == addToColumn {
			f.op("STEP(%s, %s, %s, %s, %s, %s)", terms[i+2].x, terms[i+2].y, now[0], now[1], before[0], before[1])
			continue
		}
		if has(i) {
			f.op("MUL R12, R13, %s; UMULH R12, R13, %s", now...)
		}
		if has(i + 1) {
			f.op("ADD R4, R6, R12; ADD R5, R7, R13")
		}
		if has(i + 2) {
			f.op("LDP %s, (R4, R5); LDP %s, (R6, R7)", terms[i+2].x, terms[i+2].y)
		}
		if has(i - 1) {
			f.op(terms[i-1].use, before...)
		}
	}
}

// ringARM64 writes mul and Ring.scale, with the arguments that they have on amd64. A column's
// sum is R8 and R9. R3 points to pairs in the frame.
func ringARM64(f *file) {
	f.macro("STEP(x, y, lo, hi, lastLo, lastHi)", func() {
		f.op("MUL R12, R13, lo; ADDS lastLo, R8; ADC lastHi, R9; UMULH R12, R13, hi")
		f.op("ADD R4, R6, R12; ADD R5, R7, R13; LDP x, (R4, R5); LDP y, (R6, R7)")
	})
	f.macro("CARRY", func() { f.op("EXTR $%d, R8, R9, R8; LSR $%[1]d, R9", limbBits) })
	f.macro("NEXT", func() { f.op("AND $const_limbMask, R8, R19; MOVD.P R19, 8(R0); CARRY") })
	mulARM64(f)
	scaleARM64(f)
}

// mulARM64 keeps the unwanted sum in R10 and R11. The frame holds each x[i] and y[i], and then two zeros.
func mulARM64(f *file) {
	const middle = 16 * height // R3 points there, since LDP reaches 504 bytes
	pair := func(i int) string { return fmt.Sprintf("%d(R3)", 16*i-middle) }
	f.text("ringMul", 16*(limbs+1), 24)
	f.op("MOVD wide+0(FP), R0; MOVD x+8(FP), R1; MOVD y+16(FP), R2; ADD $%d, RSP, R3", 16+middle)
	for i := range limbs {
		f.op("MOVD %d(R1), R4; MOVD %[1]d(R2), R5; STP (R4, R5), %s", 8*i, pair(i))
	}
	f.op("STP (ZR, ZR), %s; MOVD ZR, R8; MOVD ZR, R9; MOVD ZR, R10; MOVD ZR, R11", pair(limbs))
	var terms []term
	for k := range 2*limbs - 1 {
		if k%2 == 0 {
			terms = append(terms, term{pair(k / 2), pair(limbs), addToColumn + "; " + addToColumn})
		}
		for i := max(0, k-limbs+1); i < k-i; i++ {
			terms = append(terms, term{pair(i), pair(k - i), addToColumn})
		}
		use := "ADDS %[1]s, R10; ADC %[2]s, R11"
		if k >= limbs {
			use = "SUBS %[1]s, R10; SBC %[2]s, R11"
		}
		terms = append(terms, term{pair(k % limbs), pair(limbs), use + "; SUBS R10, R8; SBC R11, R9; NEXT"})
	}
	pipeline(f, terms)
	f.op("NEXT; RET")
}

// scaleARM64 keeps the sum of the pairs' own products in R10 and R11.
func scaleARM64(f *file) {
	const last = 8 * (limbs - 1)
	mulAdd := func(x, y, lo, hi string) {
		f.op("MUL %s, %s, R14; UMULH %[1]s, %[2]s, R15; ADDS R14, %s; ADC R15, %s", x, y, lo, hi)
	}
	f.macro("COLUMN", func() {
		f.op("MOVD.P 8(R2), R22; LDP.P 16(R21), (R23, R24); SUBS R10, R8; SBC R11, R9; ADDS R22, R8; ADC ZR, R9; SUBS R23, R8; SBC R24, R9")
		var terms []term
		for i := range height {
			terms = append(terms, term{fmt.Sprintf("%d(R3)", 16*i), fmt.Sprintf("%d(R20)", 16*i), addToColumn})
		}
		pipeline(f, terms)
		f.op("ADD $%d, R20", 16*height)
	})

	f.text("ringScale", 16*(height+1), 56)
	f.op("MOVD z+0(FP), R0; MOVD x+8(FP), R1; MOVD low+16(FP), R2; MOVD columns+24(FP), R20; MOVD unwanted+32(FP), R21; ADD $16, RSP, R3")
	f.op("MOVD ZR, R8; MOVD ZR, R9; MOVD ZR, R10; MOVD ZR, R11")
	for at := 0; at < last; at += 16 {
		f.op("LDP %d(R1), (R4, R5); STP (R4, R5), %[1]d(R3)", at)
		mulAdd("R4", "R5", "R10", "R11")
	}
	f.op("MOVD %d(R1), R1; STP (R1, ZR), %[1]d(R3)", last)
	f.op("COLUMN; MOVD m0+40(FP), R4; MOVD negInv+48(FP), R5; MUL R8, R5; AND $const_limbMask, R5; MOVD R5, %d(R3)", last+8)
	mulAdd("R4", "R5", "R8", "R9")
	mulAdd("R1", "R5", "R10", "R11")
	f.op("CARRY; ADD $%d, R0, R1", last)
	f.label("column")
	f.op("COLUMN; NEXT; CMP R0, R1; BNE column; NEXT; RET")
}
