package keystore

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"os"
	"slices"
	"sync"
)

// A Queue is a series of records, each a file of up to 4 MB. The caller limits
// how many there are.
type Queue struct {
	dir *folder

	mu   sync.Mutex
	next int64 // zero until the folder has been listed
}

// List returns the numbers of the records, oldest first.
func (q *Queue) List() ([]int64, error) { return numbersIn[int64](q.dir) }

// Add stores a record durably, and returns its number.
func (q *Queue) Add(record []byte) (int64, error) { return q.AddAfter(0, record) }

// AddAfter is Add for a record that depends on an earlier one: Read reports damage
// if that one's file is missing. An earlier of zero means no such record.
func (q *Queue) AddAfter(earlier int64, record []byte) (int64, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.next == 0 {
		numbers, err := q.List()
		if err != nil {
			return 0, err
		}
		q.next = slices.Max(append(numbers, 0)) + 1
	}
	q.next++
	return q.next - 1, q.dir.write(numbered(q.next-1), append(binary.BigEndian.AppendUint64(nil, uint64(earlier)), record...))
}

// Read returns a record. If the one that it was added after is gone, it returns
// the record and an error that wraps both ErrDamaged and fs.ErrNotExist.
func (q *Queue) Read(n int64) ([]byte, error) {
	body, err := q.dir.read(numbered(n))
	if errors.Is(err, fs.ErrNotExist) {
		body = q.dir.recall(numbered(n)) // Restore has yet to write it back
	}
	if body == nil {
		return nil, err
	}
	var earlier int64
	size, err := binary.Decode(body, binary.BigEndian, &earlier)
	if err != nil {
		return nil, q.dir.damaged(numbered(n), err)
	}
	if earlier != 0 {
		if _, err := os.Stat(q.dir.file(numbered(earlier))); errors.Is(err, fs.ErrNotExist) {
			return body[size:], q.dir.damaged(numbered(earlier), fs.ErrNotExist)
		}
	}
	return body[size:], nil
}

// Remove deletes records, in order.
func (q *Queue) Remove(numbers ...int64) error { return q.dir.remove(allNumbered(numbers)...) }
