package main

import "fmt"

// sipAVX512 hashes 32 keys at a time, in four groups of eight. Each group has four of Z0
// to Z15 for its state, and two of Z16 to Z23 to spare.
func sipAVX512(f *file) {
	f.data("initial", sipInitial...)
	f.data("marks", 0xff, 0xee, 0xdd, 1)
	const one = 24 // its offset there
	// Operands of VPERMT2Q, which part eight keys into their two words, and join them again.
	f.data("part", 0, 2, 4, 6, 8, 10, 12, 14, 1, 3, 5, 7, 9, 11, 13, 15)
	f.data("join", 0, 8, 1, 9, 2, 10, 3, 11, 4, 12, 5, 13, 6, 14, 7, 15)

	// each writes instructions for every group. Its state is %[1]s to %[4]s, its spares are %[5]s and %[6]s, and its number is %[7]d.
	each := func(format string) {
		for group := range 4 {
			z := func(i int) string { return fmt.Sprint("Z", i) }
			f.op(format, z(4*group), z(4*group+1), z(4*group+2), z(4*group+3), z(16+group), z(20+group), group)
		}
	}
	f.macro("ROUND", func() {
		each("VPADDQ %[2]s, %[1]s, %[1]s; VPADDQ %[4]s, %[3]s, %[3]s; VPROLQ $13, %[2]s, %[2]s; VPROLQ $16, %[4]s, %[4]s")
		each("VPXORQ %[1]s, %[2]s, %[2]s; VPXORQ %[3]s, %[4]s, %[4]s; VPSHUFD $0xb1, %[1]s, %[1]s")
		each("VPADDQ %[2]s, %[3]s, %[3]s; VPADDQ %[4]s, %[1]s, %[1]s; VPROLQ $17, %[2]s, %[2]s; VPROLQ $21, %[4]s, %[4]s")
		each("VPXORQ %[3]s, %[2]s, %[2]s; VPXORQ %[1]s, %[4]s, %[4]s; VPSHUFD $0xb1, %[3]s, %[3]s")
	})
	v := sipVectors{file: f, each: each, xor: "VPXORQ", spare: "Z24"}
	// sum ends a hash, and leaves it in a spare. 0x96 is the XOR of three operands.
	sum := func(spare string) {
		f.op("ROUND; ROUND; ROUND; ROUND")
		each("VPXORQ %[2]s, %[1]s, " + spare + "; VPTERNLOGQ $0x96, %[4]s, %[3]s, " + spare)
	}

	// kernel writes func(dst *T, keys *SipKey, count int, m *Short). finish stores size bytes for 32 keys.
	kernel := func(name string, wide bool, size int, finish func()) {
		f.text(name, 0, 32)
		f.op("MOVQ dst+0(FP), DI; MOVQ keys+8(FP), SI; MOVQ count+16(FP), CX; MOVQ m+24(FP), BX")
		f.op("VMOVDQU64 part<>(SB), Z25; VMOVDQU64 part<>+64(SB), Z26")
		f.label("keys")
		each("VMOVDQU64 (128*%[7]d)(SI), %[3]s; VMOVDQU64 (128*%[7]d+64)(SI), %[5]s; VMOVDQA64 %[3]s, %[4]s")
		each("VPERMT2Q %[5]s, Z25, %[3]s; VPERMT2Q %[5]s, Z26, %[4]s")
		v.absorb(wide)
		finish()
		f.op("ADDQ $512, SI; ADDQ $%d, DI; SUBQ $32, CX; JGT keys; VZEROUPPER; RET", size)
	}

	kernel("sipDeriveAVX512", true, 512, func() {
		v.mark(ee, "%[3]s")
		sum("%[5]s")
		v.mark(dd, "%[2]s")
		sum("%[6]s")
		f.op("VMOVDQU64 join<>(SB), Z27; VMOVDQU64 join<>+64(SB), Z28")
		each("VMOVDQA64 %[5]s, %[1]s; VPERMT2Q %[6]s, Z27, %[1]s; VPERMT2Q %[6]s, Z28, %[5]s")
		each("VMOVDQU64 %[1]s, (128*%[7]d)(DI); VMOVDQU64 %[5]s, (128*%[7]d+64)(DI)")
	})
	kernel("sipBitsAVX512", false, 4, func() {
		v.mark(ff, "%[3]s")
		sum("%[5]s")
		f.op("VPBROADCASTQ marks<>+%d(SB), Z24", one)
		each("VPTESTMQ Z24, %[5]s, K1; KMOVB K1, %[7]d(DI)")
	})
}
