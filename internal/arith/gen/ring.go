package main

// The Ring's assembly is unrolled for the default modulus. These are arith's asmLimbs and limbBits.
const (
	limbs    = 35
	height   = (limbs + 1) / 2
	limbBits = 60
)

// ringAMD64 writes mul and Ring.scale. A column's sum is R8 and R9, and R15 is the mask of a limb.
func ringAMD64(f *file) {
	f.macro("MULADD(x, y, lo, hi)", func() { f.op("MOVQ x, DX; MULXQ y, AX, DX; ADDQ AX, lo; ADCQ DX, hi") })
	f.macro("CROSS(xa, ya, xb, yb)", func() {
		f.op("MOVQ xa, DX; ADDQ ya, DX; MOVQ xb, AX; ADDQ yb, AX; MULXQ AX, AX, DX; ADDQ AX, R8; ADCQ DX, R9")
	})
	f.macro("CARRY", func() { f.op("SHRQ $%d, R9, R8; SHRQ $%[1]d, R9", limbBits) })
	f.macro("NEXT(limb)", func() { f.op("MOVQ R8, AX; ANDQ R15, AX; MOVQ AX, limb; CARRY") })
	mulAMD64(f)
	scaleAMD64(f)
}

// bias is where a register points in an array, so that most offsets fit in a byte.
const bias = 128

// mulAMD64 writes func(wide, x, y *uint). R10 and R11 are the unwanted sum.
func mulAMD64(f *file) {
	at := func(i int) int { return 8*i - bias }
	f.text("ringMul", 0, 24)
	f.op("MOVQ wide+0(FP), DI; MOVQ x+8(FP), SI; MOVQ y+16(FP), CX; ADDQ $%d, SI; ADDQ $%[1]d, CX; MOVQ $const_limbMask, R15", bias)
	f.op("XORL R8, R8; XORL R9, R9; XORL R10, R10; XORL R11, R11")
	for k := range 2*limbs - 1 {
		if k < limbs {
			f.op("MULADD(%d(SI), %[1]d(CX), R10, R11)", at(k))
		} else {
			f.op("MOVQ %d(SI), DX; MULXQ %[1]d(CX), AX, DX; SUBQ AX, R10; SBBQ DX, R11", at(k-limbs))
		}
		if k%2 == 0 {
			f.op("MOVQ %d(SI), DX; ADDQ DX, DX; MULXQ %[1]d(CX), AX, DX; ADDQ AX, R8; ADCQ DX, R9", at(k/2))
		}
		for i := max(0, k-limbs+1); i < k-i; i++ {
			f.op("CROSS(%d(SI), %d(SI), %[1]d(CX), %[2]d(CX))", at(i), at(k-i))
		}
		f.op("SUBQ R10, R8; SBBQ R11, R9; NEXT(%d(DI))", 8*k)
	}
	f.op("NEXT(%d(DI)); RET", 8*(2*limbs-1))
}

// scaleAMD64 writes func(z, x, low *uint, columns *pair, unwanted *double, m0, negInv uint).
// The frame holds the pairs of x, and R10 and R11 are the sum of their own products.
func scaleAMD64(f *file) {
	const last = 8 * (limbs - 1)
	f.text("ringScale", 16*height, 56)
	// After the TEXT line, or vet would check its offsets against the previous function's frame.
	f.macro("COLUMN", func() {
		f.op("MOVQ (CX), R12; XORL R13, R13; SUBQ R10, R12; SBBQ R11, R13; SUBQ (R14), R12; SBBQ 8(R14), R13")
		for i := range height {
			f.op("CROSS(%d(SP), %[1]d(BX), %d(SP), %[2]d(BX))", 16*i, 16*i+8)
		}
		f.op("ADDQ R12, R8; ADCQ R13, R9; ADDQ $%d, BX; ADDQ $8, CX; ADDQ $16, R14", 16*height)
	})

	f.op("MOVQ z+0(FP), DI; MOVQ x+8(FP), SI; MOVQ low+16(FP), CX; MOVQ columns+24(FP), BX; MOVQ unwanted+32(FP), R14")
	f.op("MOVQ $const_limbMask, R15; XORL R8, R8; XORL R9, R9; XORL R10, R10; XORL R11, R11")
	for at := 0; at < last; at += 16 {
		f.op("MOVQ %d(SI), R12; MOVQ %d(SI), R13; MOVQ R12, %[1]d(SP); MOVQ R13, %[2]d(SP); MULADD(R12, R13, R10, R11)", at, at+8)
	}
	f.op("MOVQ %d(SI), SI; MOVQ SI, %[1]d(SP); MOVQ $0, %d(SP)", last, last+8)
	f.op("COLUMN; MOVQ R8, R12; IMULQ negInv+48(FP), R12; ANDQ R15, R12; MULADD(m0+40(FP), R12, R8, R9); CARRY")
	f.op("MULADD(SI, R12, R10, R11); MOVQ R12, %d(SP); LEAQ %d(DI), SI", last+8, last)
	f.label("column")
	f.op("COLUMN; NEXT((DI)); ADDQ $8, DI; CMPQ DI, SI; JNE column; NEXT((DI)); RET")
}
