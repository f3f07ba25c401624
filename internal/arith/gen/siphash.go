package main

import "fmt"

// sipInitial is what SipHash adds to the key to make its four words of state.
var sipInitial = []uint64{0x736f6d6570736575, 0x646f72616e646f6d, 0x6c7967656e657261, 0x7465646279746573}

// Offsets in the constant named marks.
const ff, ee, dd = 0, 8, 16

// sipVectors writes the steps that are the same with AVX2 and with AVX-512.
type sipVectors struct {
	*file
	each       func(format string) // writes instructions for every group of keys, whose state is %[1]s to %[4]s
	xor, spare string              // the instruction, and a register that no group uses
}

// mark XORs one of the marks into a word of the state.
func (v sipVectors) mark(offset int, word string) {
	v.op("VPBROADCASTQ marks<>+%d(SB), %s", offset, v.spare)
	v.xorSpare(word, word)
}

func (v sipVectors) xorSpare(from, to string) {
	v.each(fmt.Sprintf("%s %s, %s, %s", v.xor, v.spare, from, to))
}

// absorb starts from keys whose words are in %[3]s and %[4]s, and takes in the Short at BX.
// wide is for the 128-bit variant.
func (v sipVectors) absorb(wide bool) {
	for i := range 4 {
		v.op("VPBROADCASTQ initial<>+%d(SB), %s", 8*i, v.spare)
		v.xorSpare(fmt.Sprintf("%%[%d]s", 3+i%2), fmt.Sprintf("%%[%d]s", 1+i))
	}
	if wide {
		v.mark(ee, "%[2]s")
	}
	v.op("XORL AX, AX")
	v.label("words")
	v.op("VPBROADCASTQ Short_words(BX)(AX*8), %s", v.spare)
	v.xorSpare("%[4]s", "%[4]s")
	v.op("ROUND; ROUND")
	v.xorSpare("%[1]s", "%[1]s")
	v.op("INCQ AX; CMPQ AX, Short_count(BX); JLT words")
}

// sipAMD64 hashes eight keys at a time: Y0 to Y3 are the state of four, and Y4 to Y7 of
// four more, whose work fills the waits. A vector's lanes are keys 0, 2, 1 and 3.
func sipAMD64(f *file) {
	f.data("initial", sipInitial...)
	f.data("marks", 0xff, 0xee, 0xdd)
	f.rotation("left16", 8, 2)

	// both writes instructions for each half, whose state is %[1]s to %[4]s and whose spares are %[5]s and %[6]s.
	both := func(format string) {
		for half := range 2 {
			y := func(i int) any { return fmt.Sprintf("Y%d", 4*half+i) }
			f.op(format, y(0), y(1), y(2), y(3), fmt.Sprintf("Y%d", 8+half), fmt.Sprintf("Y%d", 10+half))
		}
	}
	left := func(word string, by int) {
		both(fmt.Sprintf("VPSLLQ $%d, %s, %%[5]s; VPSRLQ $%d, %[2]s, %[2]s; VPOR %%[5]s, %[2]s, %[2]s", by, word, 64-by))
	}
	firstHalf := func() {
		both("VPADDQ %[2]s, %[1]s, %[1]s; VPADDQ %[4]s, %[3]s, %[3]s; VPSHUFB Y15, %[4]s, %[4]s")
		left("%[2]s", 13)
		both("VPXOR %[3]s, %[4]s, %[4]s; VPXOR %[1]s, %[2]s, %[2]s")
	}
	f.macro("ROUND", func() {
		firstHalf()
		both("VPSHUFD $0xb1, %[1]s, %[1]s; VPADDQ %[2]s, %[3]s, %[3]s; VPADDQ %[4]s, %[1]s, %[1]s")
		left("%[4]s", 21)
		left("%[2]s", 17)
		both("VPXOR %[1]s, %[4]s, %[4]s; VPXOR %[3]s, %[2]s, %[2]s; VPSHUFD $0xb1, %[3]s, %[3]s")
	})
	v := sipVectors{file: f, each: both, xor: "VPXOR", spare: "Y12"}

	// kernel writes func(dst *T, keys *SipKey, count int, m *Short). finish stores size bytes for eight keys.
	kernel := func(name string, wide bool, size int, finish func()) {
		f.text(name, 0, 32)
		f.op("MOVQ dst+0(FP), DI; MOVQ keys+8(FP), SI; MOVQ count+16(FP), CX; MOVQ m+24(FP), BX; VMOVDQU left16<>(SB), Y15")
		f.label("keys")
		f.op("VMOVDQU (SI), Y8; VMOVDQU 64(SI), Y9; VMOVDQU 32(SI), Y10; VMOVDQU 96(SI), Y11")
		both("VPUNPCKLQDQ %[6]s, %[5]s, %[3]s; VPUNPCKHQDQ %[6]s, %[5]s, %[4]s")
		v.absorb(wide)
		finish()
		f.op("ADDQ $128, SI; ADDQ $%d, DI; SUBQ $8, CX; JGT keys; VZEROUPPER; RET", size)
	}
	const sum = "VPXOR %[2]s, %[1]s, %[5]s; VPXOR %[4]s, %[3]s, %[6]s; VPXOR %[6]s, %[5]s, %[5]s"

	kernel("sipSums", false, 64, func() {
		v.mark(ff, "%[3]s")
		f.op("ROUND; ROUND; ROUND; ROUND")
		both(sum + "; VPERMQ $0xd8, %[5]s, %[5]s")
		f.op("VMOVDQU Y8, (DI); VMOVDQU Y9, 32(DI)")
	})
	kernel("sipDeriveAVX2", true, 128, func() {
		v.mark(ee, "%[3]s")
		f.op("ROUND; ROUND; ROUND; ROUND")
		both(sum)
		f.op("VMOVDQA Y8, Y13; VMOVDQA Y9, Y14")
		v.mark(dd, "%[2]s")
		f.op("ROUND; ROUND; ROUND; ROUND")
		both(sum)
		for half := range 2 {
			f.op("VPUNPCKLQDQ Y%d, Y%d, Y0; VPUNPCKHQDQ Y%[1]d, Y%[2]d, Y1", 8+half, 13+half)
			f.op("VMOVDQU Y0, %d(DI); VMOVDQU Y1, %d(DI)", 64*half, 64*half+32)
		}
	})
	kernel("sipBitsAVX2", false, 1, func() {
		v.mark(ff, "%[3]s")
		f.op("ROUND; ROUND; ROUND")
		// After half of the last round, the sum is v3<<<21 ^ v1<<<17 ^ s ^ s<<<32, where s is
		// v1 + v2. Each term's lowest bit is shifted to the sign, which VMOVMSKPD collects.
		firstHalf()
		both("VPADDQ %[2]s, %[3]s, %[3]s; VPSLLQ $20, %[4]s, %[4]s; VPSLLQ $16, %[2]s, %[2]s; VPXOR %[4]s, %[2]s, %[2]s")
		both("VPSLLQ $63, %[3]s, %[1]s; VPSLLQ $31, %[3]s, %[3]s; VPXOR %[1]s, %[2]s, %[2]s; VPXOR %[3]s, %[2]s, %[2]s")
		both("VPERMQ $0xd8, %[2]s, %[2]s")
		f.op("VMOVMSKPD Y1, AX; VMOVMSKPD Y5, DX; SHLL $4, DX; ORL DX, AX; MOVB AX, (DI)")
	})
}
