package daemon

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"sync"

	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/wsmp"
)

// A messageID is the start of a frame's eno. Unlike a counter, it cannot name
// some other vehicle's message after a restart.
type messageID [8]byte

func messageIDOf(eno *pseudonym.Eno) messageID { return messageID(eno[:]) }

func (id messageID) String() string { return hex.EncodeToString(id[:]) }

const (
	recentSize       = 2 << 20 // the least that is kept
	recentHeaderSize = len(messageID{}) + 4 + 2

	// Frames are forgotten a buffer at a time, so all but one must hold recentSize.
	recentBuffers    = 32
	recentBufferSize = recentSize/(recentBuffers-1) + recentHeaderSize + pseudonym.MaxSealed
)

// recentFrames keeps delivered frames so that an application can report one by
// its id. Each is id, PSID, length and data. Reports are rare, so finding one scans.
type recentFrames struct {
	mu      sync.Mutex
	buffers [recentBuffers][]byte
	newest  int
}

func (r *recentFrames) remember(id messageID, psid wsmp.PSID, data []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	b := r.buffers[r.newest]
	if len(b)+recentHeaderSize+len(data) > cap(b) {
		r.newest = (r.newest + 1) % recentBuffers
		b = r.buffers[r.newest][:0]
		if b == nil {
			b = make([]byte, 0, recentBufferSize)
		}
	}
	b = binary.BigEndian.AppendUint32(append(b, id[:]...), uint32(psid))
	r.buffers[r.newest] = append(binary.BigEndian.AppendUint16(b, uint16(len(data))), data...)
}

func (r *recentFrames) find(id messageID) (psid wsmp.PSID, data []byte, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, b := range r.buffers {
		for len(b) > 0 {
			end := recentHeaderSize + int(binary.BigEndian.Uint16(b[len(id)+4:]))
			if messageID(b) == id {
				return wsmp.PSID(binary.BigEndian.Uint32(b[len(id):])), bytes.Clone(b[recentHeaderSize:end]), true
			}
			b = b[end:]
		}
	}
	return 0, nil, false
}
