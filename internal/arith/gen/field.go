package main

import "fmt"

func fieldAMD64(f *file) {
	dotsAMD64(f)
	hornerAMD64(f)
}

// dotsAMD64 writes func(sums *[4]column, be *byte, size int, powers *[4][chunkWords]uint64),
// which takes two columns in each of two passes.
func dotsAMD64(f *file) {
	f.text("fieldDots", 0, 32)
	f.op("MOVQ sums+0(FP), DI")
	for pass := range 2 {
		f.op("MOVQ be+8(FP), SI; MOVQ size+16(FP), CX; MOVQ powers+24(FP), BX")
		for r := 8; r < 14; r++ {
			f.op("XORL R%d, R%[1]d", r)
		}
		f.label(fmt.Sprint("pass", pass))
		for i := range 4 {
			f.op("MOVQ %d(SI)(CX*1), DX; BSWAPQ DX", -8-8*i)
			for c := range 2 {
				f.op("MULXQ (%d*8*const_chunkWords+%d)(BX), AX, R14", 2*pass+c, 8*i)
				f.op("ADDQ AX, R%d; ADCQ R14, R%d; ADCQ $0, R%d", 8+3*c, 9+3*c, 10+3*c)
			}
		}
		f.op("ADDQ $32, BX; SUBQ $32, CX; JGT pass%d", pass)
		for i := range 6 {
			f.op("MOVQ R%d, %d(DI)", 8+i, 48*pass+8*i)
		}
	}
	f.op("RET")
}

// hornerAMD64 writes func(f *Field, coeffs *Elem, count int, y, sum *Elem), which sets sum to
// sum·y + c for each c from the last to the first. It takes the steps of Field.Mul and Field.Add.
func hornerAMD64(f *file) {
	sum := []string{"CX", "SI", "DI", "R14"}
	t := []string{"R8", "R9", "R10", "R11", "R12", "R13"}
	const lo, hi, field = "AX", "BX", "R15"
	const cursor = "32(SP)" // y is below it
	p := func(i int) string { return fmt.Sprintf("(Field_p+%d)(%s)", 8*i, field) }

	// plusTimes adds DX times four words to t, by two chains of carries.
	plusTimes := func(word func(int) string) {
		f.op("XORL %s, %[1]s", lo)
		for i := range 4 {
			f.op("MULXQ %s, %s, %s; ADOXQ %[2]s, %[4]s; ADCXQ %[3]s, %[5]s", word(i), lo, hi, t[i], t[i+1])
		}
		f.op("MOVL $0, %s; ADOXQ %[1]s, %[2]s; ADCXQ %[1]s, %[3]s; ADOXQ %[1]s, %[3]s", lo, t[4], t[5])
	}
	// trim sets to to the words of from, less p unless that is negative.
	trim := func(to, from []string, carry string) {
		for i := range 4 {
			f.op("MOVQ %s, %s; %s %s, %[2]s", from[i], to[i], chain(i, "SUBQ", "SBBQ"), p(i))
		}
		f.op("SBBQ $0, %s", carry)
		for i := range 4 {
			f.op("CMOVQCS %s, %s", from[i], to[i])
		}
	}

	f.text("fieldHorner", 40, 40)
	f.op("MOVQ f+0(FP), %s; MOVQ y+24(FP), AX; MOVQ sum+32(FP), BX", field)
	for i := range 4 {
		f.op("MOVQ %d(AX), DX; MOVQ DX, %[1]d(SP); MOVQ %[1]d(BX), %s", 8*i, sum[i])
	}
	f.op("MOVQ count+16(FP), AX; SHLQ $5, AX; ADDQ coeffs+8(FP), AX")
	f.label("term")
	f.op("SUBQ $32, AX; MOVQ AX, %s", cursor)
	for _, r := range t {
		f.op("XORL %s, %[1]s", r)
	}
	for _, word := range sum {
		f.op("MOVQ %s, DX", word)
		plusTimes(func(i int) string { return fmt.Sprintf("%d(SP)", 8*i) })
		f.op("MOVQ %s, DX; IMULQ Field_negInv(%s), DX", t[0], field)
		plusTimes(p)
		t = append(t[1:], t[0]) // which is now zero
	}
	trim(sum, t, t[4])
	f.op("MOVQ %s, AX", cursor)
	for i := range 4 {
		f.op("MOVQ %s, %s; %s %d(AX), %[2]s", sum[i], t[i], chain(i, "ADDQ", "ADCQ"), 8*i)
	}
	f.op("ADCQ $0, %s", t[5])
	trim(sum, t, t[5])
	f.op("CMPQ AX, coeffs+8(FP); JNE term; MOVQ sum+32(FP), BX")
	for i := range 4 {
		f.op("MOVQ %s, %d(BX)", sum[i], 8*i)
	}
	f.op("RET")
}

// chain picks the instruction for word i of a sum or difference.
func chain(i int, first, later string) string {
	if i == 0 {
		return first
	}
	return later
}
