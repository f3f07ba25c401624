package daemon

import (
	"encoding/binary"
	"slices"
	"testing"
)

func TestRecentFramesKeepTheirStatedSize(t *testing.T) {
	var r recentFrames
	id := func(i int) messageID { return messageID(binary.BigEndian.AppendUint64(nil, uint64(i))) }
	const size = 2000
	for i := range 3 * recentSize / size {
		r.remember(id(i), 0x20, slices.Repeat([]byte{byte(i)}, size))
		oldest := max(0, i-recentSize/(size+recentHeaderSize))
		if _, data, ok := r.find(id(oldest)); !ok || len(data) != size || data[size-1] != byte(oldest) {
			t.Fatalf("after frame %d, frame %d is gone", i, oldest)
		}
	}
	if _, _, ok := r.find(id(0)); ok {
		t.Error("the first frame is still there")
	}
}
