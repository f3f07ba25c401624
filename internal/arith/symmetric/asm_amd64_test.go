//go:build !purego

package symmetric

import "testing"

// The other tests run the routines that suit this processor. This runs the rest that it can.
func TestTheRoutinesForOtherProcessors(t *testing.T) {
	wide, slow := useAVX512, slowVectors
	defer func() { useAVX512, slowVectors = wide, slow }()
	useAVX512, slowVectors = false, !slow
	t.Run("SipHash", TestManyKeysMatchOneAtATime)
	t.Run("BLAKE2b", TestBlake256MatchesTheLibrary)
}
