package main

// legendreAMD64 writes func(x, y *Elem, flips uint64) int. It takes the steps of arith's jacobi,
// and returns 0 wherever that needs one of its rare cases.
func legendreAMD64(f *file) {
	// The frame holds x, y and the next x, and then these.
	const rowX, rowY, flips = "96(SP)", "104(SP)", "112(SP)"

	// In a step, x is R8 and y is R9, with high words R10 and R11. CX is z, R12 is zero,
	// and R13 gathers flips. R14 gathers y whenever z is odd, which is all that halvings needs.
	f.macro("RECIPROCITY", func() { f.op("CMOVQCC R12, BX; XORQ BX, R13") })
	f.macro("HALVINGS", func() { f.op("MOVQ R9, BX; TESTB $1, CX; CMOVQEQ R12, BX; XORQ BX, R14") })
	f.macro("SETTLE", func() { f.op("XORQ R14, R13; SHRQ $1, R14; XORQ R14, R13; ANDL $2, R13") })

	// combine sets four words to (plus·f - minus·g)/2^63, for the two halves of a row.
	combine := func(to int, plus, minus, row string, plusHalf int) {
		product := func(from string, half int, r ...string) {
			f.op("MOVL %d+%s, DX; SHLXQ CX, DX, DX; MULXQ (%s), %s, %s", 4*half, row, from, r[0], r[1])
			for i := 1; i < 4; i++ {
				f.op("MULXQ %d(%s), AX, %s; %s AX, %s", 8*i, from, r[i+1], chain(i-1, "ADDQ", "ADCQ"), r[i])
			}
			f.op("ADCQ $0, %s", r[4])
		}
		p, q := []string{"R8", "R9", "R10", "R11", "R12"}, []string{"R13", "R14", "R15", "BX", "DX"}
		product(plus, plusHalf, p...)
		product(minus, 1-plusHalf, q...)
		for i := range p {
			f.op("%s %s, %s", chain(i, "SUBQ", "SBBQ"), q[i], p[i])
		}
		f.op("ADDQ R8, R8")
		for i, r := range p[1:] {
			f.op("ADCQ %s, %[1]s; MOVQ %[1]s, %d(SP)", r, to+8*i)
		}
	}

	f.text("fieldJacobi", 120, 32)
	f.op("MOVQ x+0(FP), SI; MOVQ y+8(FP), DI; MOVQ flips+16(FP), AX; MOVQ AX, %s", flips)
	for i := 0; i < 32; i += 8 {
		f.op("MOVQ %d(SI), AX; MOVQ AX, 64+%[1]d(SP); MOVQ %[1]d(DI), AX; MOVQ AX, 32+%[1]d(SP)", i)
	}

	f.label("batch")
	for i, r := range []string{"SI", "R10", "AX", "R8"} {
		f.op("MOVQ 64+%d(SP), %s; MOVQ %[2]s, %[1]d(SP)", 8*i, r)
	}
	f.op("MOVQ 32(SP), DI; MOVQ 40(SP), R11; MOVQ 48(SP), BX; MOVQ 56(SP), R9")
	f.op("XORL R12, R12; MOVQ %s, R13; XORL R14, R14", flips)
	f.op("MOVQ R8, CX; ORQ R9, CX; CMOVQEQ AX, R8; CMOVQEQ R10, AX; CMOVQEQ BX, R9; CMOVQEQ R11, BX")
	f.op("MOVQ R8, CX; ORQ R9, CX; JEQ short; LZCNTQ CX, CX; SHLQ CX, AX, R8; SHLQ CX, BX, R9")
	f.op("MOVQ $0xffffffff00000000, AX; ANDQ AX, R8; ANDQ AX, R9; MOVL SI, SI; MOVL DI, DI; ORQ SI, R8; ORQ DI, R9")
	// R10 and R11 are the rows, SI is the shift that is left, DI is the margin and R15 twice that.
	f.op("MOVL $1, R10; MOVQ $(1<<32), R11; MOVL $const_maxShift, SI; MOVQ $const_margin, DI; LEAQ (DI)(DI*1), R15; PCALIGN $32")
	f.label("step")
	f.op("MOVQ R9, AX; SUBQ R8, AX; TZCNTQ AX, CX; LEAQ (AX)(DI*1), BX; CMPQ BX, R15; JCS apply; SUBQ CX, SI; JCS overrun")
	f.op("MOVQ R8, BX; ANDQ R9, BX; MOVQ R8, DX; SUBQ R9, DX; CMOVQCS AX, DX; CMOVQCS R8, R9; SHRXQ CX, DX, R8")
	f.op("MOVQ R11, AX; CMOVQCS R10, R11; RECIPROCITY; ADDQ AX, R10; SHLXQ CX, R11, R11; HALVINGS; JMP step")
	f.label("overrun")
	f.op("ADDQ CX, SI")
	f.label("apply")
	// The multipliers are scaled by 2^(63-shift), so that the division is the same in every batch.
	f.op("CMPQ SI, $const_maxShift; JEQ rare; LEAQ (63-const_maxShift)(SI), CX")
	f.op("LEAQ 0(SP), SI; LEAQ 32(SP), DI; MOVQ SI, DX; RORXQ $32, R10, AX; RORXQ $32, R11, BX")
	f.op("TESTB $1, R13; CMOVQNE DI, SI; CMOVQNE DX, DI; CMOVQNE AX, R10; CMOVQNE BX, R11")
	f.op("MOVQ R10, %s; MOVQ R11, %s; SETTLE; MOVQ R13, %s", rowX, rowY, flips)
	combine(64, "SI", "DI", rowX, 0)
	combine(32, "DI", "SI", rowY, 1)
	f.op("JMP batch")

	f.label("short")
	f.op("MOVQ SI, R8; MOVQ DI, R9; PCALIGN $32")
	f.label("double")
	f.op("MOVQ R9, AX; SUBQ R8, AX; JEQ rare; MOVQ R11, SI; SBBQ R10, SI; TZCNTQ AX, CX; MOVQ R8, BX; ANDQ R9, BX")
	f.op("MOVQ R8, DX; SUBQ R9, DX; MOVQ R10, DI; SBBQ R11, DI; CMOVQCS AX, DX; CMOVQCS SI, DI; CMOVQCS R8, R9; CMOVQCS R10, R11")
	f.op("RECIPROCITY; SHRXQ CX, DX, R8; SHRXQ CX, DI, R10; NEGL CX; SHLXQ CX, DI, DI; ORQ DI, R8; HALVINGS")
	f.op("MOVQ R10, AX; ORQ R11, AX; JNE double; PCALIGN $32")
	f.label("single")
	f.op("MOVQ R9, AX; SUBQ R8, AX; JEQ done; TZCNTQ AX, CX; MOVQ R8, BX; ANDQ R9, BX")
	f.op("MOVQ R8, DX; SUBQ R9, DX; CMOVQCS AX, DX; CMOVQCS R8, R9; SHRXQ CX, DX, R8; RECIPROCITY; HALVINGS; JMP single")
	f.label("done")
	f.op("CMPQ R9, $1; JNE rare; SETTLE; SUBQ R13, R9; MOVQ R9, ret+24(FP); RET")
	f.label("rare")
	f.op("MOVQ $0, ret+24(FP); RET")
}
