//go:build (amd64 || arm64) && !purego

package arith

// ringMul is mulPortable, for asmLimbs limbs.
//
//go:noescape
func ringMul(wide, x, y *uint)

// ringScale is Ring.scalePortable, for asmLimbs limbs.
//
//go:noescape
func ringScale(z, x, low *uint, columns *pair, unwanted *double, m0, negInv uint)
