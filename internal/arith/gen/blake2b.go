package main

import (
	"fmt"
	"strings"
)

// blakeSchedule is the order in which each round takes a block's words: SIGMA of RFC 7693.
var blakeSchedule = [10][16]int{
	{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15},
	{14, 10, 4, 8, 9, 15, 13, 6, 1, 12, 0, 2, 11, 7, 5, 3},
	{11, 8, 12, 0, 5, 2, 15, 13, 10, 14, 3, 6, 7, 1, 9, 4},
	{7, 9, 3, 1, 13, 12, 11, 14, 2, 6, 5, 10, 4, 0, 15, 8},
	{9, 0, 5, 7, 2, 4, 10, 15, 14, 1, 11, 12, 6, 8, 3, 13},
	{2, 12, 6, 10, 0, 11, 8, 3, 4, 13, 7, 5, 15, 14, 1, 9},
	{12, 5, 1, 15, 14, 13, 4, 10, 0, 7, 6, 3, 9, 2, 8, 11},
	{13, 11, 7, 14, 12, 1, 3, 9, 5, 0, 15, 4, 8, 6, 2, 10},
	{6, 15, 14, 9, 11, 3, 0, 8, 12, 2, 13, 7, 1, 4, 10, 5},
	{10, 2, 8, 4, 7, 6, 1, 5, 15, 11, 9, 14, 3, 12, 13, 0},
}

// list separates a macro's arguments with commas.
func list(numbers ...int) string {
	return strings.ReplaceAll(strings.Trim(fmt.Sprint(numbers), "[]"), " ", ", ")
}

// blakeRounds writes the twelve rounds, for code that has defined COLUMNS and DIAGONALS.
func blakeRounds(f *file) {
	for round := range 12 {
		s := blakeSchedule[round%10]
		f.op("COLUMNS(%s); DIAGONALS(%s)", list(s[:8]...), list(s[8:]...))
	}
}

// blakeAMD64 writes BLAKE2b's compression twice, as func(h *[8]uint64, block *[128]byte,
// count, last uint64), and the function whose result chooses between the two.
func blakeAMD64(f *file) {
	blakeAVX2(f)
	blakeScalar(f)
	f.text("cpuSignature", 0, 4)
	f.op("MOVL $1, AX; CPUID; MOVL AX, ret+0(FP); RET")
}

// blakeAVX2 keeps the rows in Y0 to Y3.
func blakeAVX2(f *file) {
	f.rotation("right24", 8, 5)
	f.rotation("right16", 8, 6)

	addWords := func(suffix string) {
		f.op("VPBROADCASTQ (8*a%s)(SI), Y4; VPBROADCASTQ (8*b%[1]s)(SI), Y5; VPBROADCASTQ (8*c%[1]s)(SI), Y6; VPBROADCASTQ (8*d%[1]s)(SI), Y7", suffix)
		f.op("VPBLENDD $0x0c, Y5, Y4, Y4; VPBLENDD $0xc0, Y7, Y6, Y6; VPBLENDD $0xf0, Y6, Y4, Y4; VPADDQ Y4, Y0, Y0")
	}
	f.macro("MIX(a0, a1, b0, b1, c0, c1, d0, d1)", func() {
		addWords("0")
		f.op("VPADDQ Y1, Y0, Y0; VPXOR Y0, Y3, Y3; VPSHUFD $0xb1, Y3, Y3; VPADDQ Y3, Y2, Y2; VPXOR Y2, Y1, Y1; VPSHUFB Y14, Y1, Y1")
		addWords("1")
		f.op("VPADDQ Y1, Y0, Y0; VPXOR Y0, Y3, Y3; VPSHUFB Y15, Y3, Y3; VPADDQ Y3, Y2, Y2; VPXOR Y2, Y1, Y1")
		f.op("VPADDQ Y1, Y1, Y8; VPSRLQ $63, Y1, Y1; VPOR Y8, Y1, Y1")
	})
	// The second row is the last to be ready, so the other three turn to make the diagonals.
	f.macro("TURN(first, third)", func() { f.op("VPERMQ $first, Y0, Y0; VPERMQ $0x4e, Y3, Y3; VPERMQ $third, Y2, Y2") })

	f.text("blakeBlockAVX2", 0, 32)
	f.op("MOVQ h+0(FP), DI; MOVQ block+8(FP), SI; VMOVDQU right24<>(SB), Y14; VMOVDQU right16<>(SB), Y15")
	f.op("MOVQ count+16(FP), AX; MOVQ last+24(FP), BX; VMOVQ AX, X3; VMOVQ BX, X4; VINSERTI128 $1, X4, Y3, Y3")
	f.op("VMOVDQU (DI), Y0; VMOVDQU 32(DI), Y1; VMOVDQU ·blakeIV(SB), Y2; VPXOR ·blakeIV+32(SB), Y3, Y3")
	for round := range 12 {
		s := blakeSchedule[round%10]
		f.op("MIX(%s)", list(s[:8]...))
		f.op("TURN(0x93, 0x39)")
		f.op("MIX(%s)", list(s[14], s[15], s[8], s[9], s[10], s[11], s[12], s[13]))
		f.op("TURN(0x39, 0x93)")
	}
	f.op("VPXOR Y2, Y0, Y0; VPXOR Y3, Y1, Y1; VPXOR (DI), Y0, Y0; VPXOR 32(DI), Y1, Y1")
	f.op("VMOVDQU Y0, (DI); VMOVDQU Y1, 32(DI); VZEROUPPER; RET")
}

// blakeScalar has fourteen registers for sixteen words. The third row lives on the stack,
// after the block, and SI and DI hold the half of it that two mixings are using.
func blakeScalar(f *file) {
	const thirdRow = 128
	rows := [4][4]string{{"AX", "BX", "CX", "DX"}, {"R8", "R9", "R10", "R11"}, {"SI", "DI", "SI", "DI"}, {"R12", "R13", "R14", "R15"}}
	store := func(i int) { f.op("MOVQ SI, %d(SP); MOVQ DI, %d(SP)", thirdRow+8*i, thirdRow+8*i+8) }
	load := func(i int) { f.op("MOVQ %d(SP), SI; MOVQ %d(SP), DI", thirdRow+8*i, thirdRow+8*i+8) }

	f.text("blakeBlockScalar", thirdRow+32, 32) // before the macros, whose offsets go vet checks against it
	for slant, name := range []string{"COLUMNS", "DIAGONALS"} {
		f.macro(name+"(a0, a1, b0, b1, c0, c1, d0, d1)", func() {
			for first := 0; first < 4; first += 2 {
				if first == 2 {
					store(2 * slant)
					load(2 - 2*slant)
				}
				// both writes instructions for two mixings, whose words are %[1]s to %[4]s. %[5]c
				// starts the names of the indices of its message words.
				both := func(formats ...string) {
					for _, format := range formats {
						for i := first; i < first+2; i++ {
							word := func(row int) string { return rows[row][(i+slant*row)%4] }
							f.op(format, word(0), word(1), word(2), word(3), 'a'+i)
						}
					}
				}
				for half, by := range [][2]int{{32, 24}, {16, 63}} {
					both(fmt.Sprintf("ADDQ (8*%%[5]c%d)(SP), %%[1]s", half), "ADDQ %[2]s, %[1]s")
					both("XORQ %[1]s, %[4]s", fmt.Sprintf("RORQ $%d, %%[4]s", by[0]), "ADDQ %[4]s, %[3]s")
					both("XORQ %[3]s, %[2]s", fmt.Sprintf("RORQ $%d, %%[2]s", by[1]))
				}
			}
		})
	}

	f.op("MOVQ block+8(FP), SI; MOVQ h+0(FP), DI")
	for at := 0; at < 128; at += 16 {
		f.op("MOVOU %d(SI), X0; MOVOU X0, %[1]d(SP)", at)
	}
	// In a shared library, reading a global overwrites R15, so this is the only such read.
	f.op("LEAQ ·blakeIV(SB), SI; MOVOU 16(SI), X0; MOVOU X0, %d(SP)", thirdRow+16)
	for i := range 4 {
		f.op("MOVQ %d(DI), %s; MOVQ %d(DI), %s; MOVQ %[3]d(SI), %[5]s", 8*i, rows[0][i], 32+8*i, rows[1][i], rows[3][i])
	}
	f.op("XORQ count+16(FP), %s; XORQ last+24(FP), %s; MOVQ 8(SI), DI; MOVQ (SI), SI", rows[3][0], rows[3][2])
	blakeRounds(f)
	store(0)
	f.op("MOVQ h+0(FP), DI")
	for i := range 4 {
		f.op("XORQ %d(SP), %s; XORQ %[2]s, %[3]d(DI)", thirdRow+8*i, rows[0][i], 8*i)
		f.op("XORQ %s, %s; XORQ %[2]s, %[3]d(DI)", rows[3][i], rows[1][i], 32+8*i)
	}
	f.op("RET")
}
