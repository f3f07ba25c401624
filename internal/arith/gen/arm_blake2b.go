package main

import "fmt"

// blakeARM64 writes BLAKE2b's compression with the arguments that it has on amd64. It
// interleaves a half round's four mixings, which the compiler leaves one after another.
func blakeARM64(f *file) {
	for slant, name := range []string{"COLUMNS", "DIAGONALS"} {
		// each writes instructions for every mixing, whose words are %[1]s to %[4]s. Its message
		// word is loaded into %[5]s, and %[6]c starts the names of its two indices.
		each := func(formats ...string) {
			for _, format := range formats {
				for i := range 4 {
					word := func(row int) any { return armState[4*row+(i+slant*row)%4] }
					f.op(format, word(0), word(1), word(2), word(3), fmt.Sprint("R", 21+i), 'a'+i)
				}
			}
		}
		f.macro(name+"(a0, a1, b0, b1, c0, c1, d0, d1)", func() {
			for i, by := range [][2]int{{32, 24}, {16, 63}} {
				each(fmt.Sprintf("MOVD (8*%%[6]c%d)(R1), %%[5]s", i), "ADD %[2]s, %[1]s", "ADD %[5]s, %[1]s")
				each("EOR %[1]s, %[4]s", fmt.Sprintf("ROR $%d, %%[4]s", by[0]), "ADD %[4]s, %[3]s")
				each("EOR %[3]s, %[2]s", fmt.Sprintf("ROR $%d, %%[2]s", by[1]))
			}
		})
	}

	f.text("blakeBlock", 0, 32)
	f.op("MOVD h+0(FP), R0; MOVD block+8(FP), R1; MOVD count+16(FP), R2; MOVD last+24(FP), R3; MOVD $·blakeIV(SB), R25")
	for i := 0; i < 8; i += 2 {
		f.op("LDP %d(R0), (%s, %s); LDP %[1]d(R25), (%[4]s, %[5]s)", 8*i, armState[i], armState[i+1], armState[i+8], armState[i+9])
	}
	f.op("EOR R2, %s; EOR R3, %s", armState[12], armState[14])
	blakeRounds(f)
	for i := range 8 {
		f.op("MOVD %d(R0), R2; EOR %s, %s; EOR R2, %[3]s; MOVD %[3]s, %[1]d(R0)", 8*i, armState[i+8], armState[i])
	}
	f.op("RET")
}
