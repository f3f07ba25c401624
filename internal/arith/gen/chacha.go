package main

import "fmt"

// chachaAMD64 writes func(dst *[256]byte, key *[32]byte, counter uint64), for four blocks with
// a nonce of zero. Y0 to Y3 are the rows of two blocks, and Y4 to Y7 of the next two.
func chachaAMD64(f *file) {
	f.data("sigma", 0x3320646e61707865, 0x6b20657479622d32)
	f.data("offsets", 0, 0, 1, 0, 2, 0, 3, 0)
	f.rotation("left16", 4, 2)
	f.rotation("left8", 4, 1)

	// both writes instructions for each pair of blocks, whose rows are %[1]s to %[4]s and whose spare is %[5]s.
	both := func(format string) {
		for half := range 2 {
			y := func(i int) any { return fmt.Sprintf("Y%d", 4*half+i) }
			f.op(format, y(0), y(1), y(2), y(3), fmt.Sprintf("Y%d", 8+half))
		}
	}
	f.macro("QUARTERS", func() {
		for i, by := range []int{12, 7} {
			both(fmt.Sprintf("VPADDD %%[2]s, %%[1]s, %%[1]s; VPXOR %%[1]s, %%[4]s, %%[4]s; VPSHUFB %s<>(SB), %%[4]s, %%[4]s", []string{"left16", "left8"}[i]))
			both("VPADDD %[4]s, %[3]s, %[3]s; VPXOR %[3]s, %[2]s, %[2]s")
			both(fmt.Sprintf("VPSLLD $%d, %%[2]s, %%[5]s; VPSRLD $%d, %%[2]s, %%[2]s; VPOR %%[5]s, %%[2]s, %%[2]s", by, 32-by))
		}
	})

	f.text("chachaBlocks", 0, 24)
	f.op("MOVQ dst+0(FP), DI; MOVQ key+8(FP), SI; MOVQ counter+16(FP), AX; VMOVQ AX, X13; VINSERTI128 $1, X13, Y13, Y13")
	f.op("VBROADCASTI128 sigma<>(SB), Y10; VBROADCASTI128 (SI), Y11; VBROADCASTI128 16(SI), Y12")
	f.op("VPADDD offsets<>+32(SB), Y13, Y14; VPADDD offsets<>(SB), Y13, Y13")
	both("VMOVDQA Y10, %[1]s; VMOVDQA Y11, %[2]s; VMOVDQA Y12, %[3]s")
	f.op("VMOVDQA Y13, Y3; VMOVDQA Y14, Y7; MOVL $10, CX")
	f.label("rounds")
	// The second row is the last to be ready, so the other three turn to make the diagonals.
	f.op("QUARTERS")
	both("VPSHUFD $0x93, %[1]s, %[1]s; VPSHUFD $0x4e, %[4]s, %[4]s; VPSHUFD $0x39, %[3]s, %[3]s")
	f.op("QUARTERS")
	both("VPSHUFD $0x39, %[1]s, %[1]s; VPSHUFD $0x4e, %[4]s, %[4]s; VPSHUFD $0x93, %[3]s, %[3]s")
	f.op("DECL CX; JNE rounds")
	both("VPADDD Y10, %[1]s, %[1]s; VPADDD Y11, %[2]s, %[2]s; VPADDD Y12, %[3]s, %[3]s")
	f.op("VPADDD Y13, Y3, Y3; VPADDD Y14, Y7, Y7")
	for row := 0; row < 8; row += 2 {
		at := row/4*128 + row%4*16
		f.op("VPERM2I128 $0x20, Y%d, Y%d, Y8; VPERM2I128 $0x31, Y%[1]d, Y%[2]d, Y9", row+1, row)
		f.op("VMOVDQU Y8, %d(DI); VMOVDQU Y9, %d(DI)", at, at+64)
	}
	f.op("VZEROUPPER; RET")
}
