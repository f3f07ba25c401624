package uplink

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"sync"
	"time"
)

// A slice is the part of a long answer that one request asks for.
const (
	sliceTime = 2 * time.Second // what a slice should take
	minSlice  = 5 << 10         // fills four packets; with less, the headers would weigh too much
	maxSlice  = 512 << 10
)

var errSlowedDown = fmt.Errorf("%w, because the uplink had slowed down", ErrCut)

// A download is as much of one answer as has come.
type download struct {
	target string
	tag    string // the answer's ETag; without one it cannot be resumed
	body   []byte
	whole  bool
}

func (d *download) discard() { *d = download{target: d.target} }

// read takes a response with all of the answer, or with its next part, and returns
// how many bytes came. If sliced, it gives up a slice that has turned out far too long.
func (d *download) read(resp *http.Response, limit int, sliced bool) (n int, err error) {
	total, err := d.accept(resp)
	if err != nil {
		d.discard()
		return 0, err
	}
	d.body = slices.Grow(d.body, int(min(max(resp.ContentLength, 0), int64(limit))))
	var buffer [4 << 10]byte
	for began := time.Now(); err == nil; {
		var more int
		more, err = resp.Body.Read(buffer[:])
		d.body, n = append(d.body, buffer[:more]...), n+more
		if max(total, len(d.body)) > limit {
			d.discard()
			return n, fmt.Errorf("the answer is larger than the limit of %d bytes", limit)
		}
		// Only closing the connection stops the rest, so it must outweigh a handshake.
		rest := resp.ContentLength - int64(n)
		if err == nil && sliced && d.tag != "" && time.Since(began) > 3*sliceTime && rest > 4*minSlice {
			return n, errSlowedDown
		}
	}
	if !errors.Is(err, io.EOF) {
		return n, err
	}
	d.whole = len(d.body) >= total
	return n, nil
}

// accept checks that a response starts the answer or continues it. It returns the
// whole answer's length, or -1 if the response does not say.
func (d *download) accept(resp *http.Response) (total int, _ error) {
	tag := resp.Header.Get("ETag")
	if resp.StatusCode != http.StatusPartialContent {
		*d = download{target: d.target, tag: tag}
		return int(min(resp.ContentLength, MaxPage+1)), nil
	}
	var first, last int
	_, err := fmt.Sscanf(resp.Header.Get("Content-Range"), "bytes %d-%d/%d", &first, &last, &total)
	if err != nil || tag == "" || first != len(d.body) || first > 0 && tag != d.tag ||
		last < first || last >= total || resp.ContentLength != int64(last-first+1) {
		return 0, errors.New("the authority sent a part of the answer that was not asked for")
	}
	d.tag = tag
	return total, nil
}

// downloads is what a Client remembers from one call to the next.
type downloads struct {
	mu        sync.Mutex
	sliceSize int
	itemSizes map[string]int       // of the last page, by route
	suspended map[string]*download // at most one for each route
}

// resume returns what an earlier call got of a target's answer, which may be nothing.
func (s *downloads) resume(target string) *download {
	s.mu.Lock()
	defer s.mu.Unlock()
	d := s.suspended[route(target)]
	delete(s.suspended, route(target))
	if d == nil || d.target != target {
		return &download{target: target}
	}
	return d
}

func (s *downloads) suspend(d *download) {
	if d.whole || d.tag == "" {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.suspended == nil {
		s.suspended = map[string]*download{}
	}
	s.suspended[route(d.target)] = d
}

func (s *downloads) slice() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return max(s.sliceSize, minSlice)
}

// measure sizes the next slice by how long n bytes took to follow their first record.
// The size at most doubles, since a link may pass a burst far faster than it carries on.
func (s *downloads) measure(n int, took time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	size := max(s.sliceSize, minSlice)
	if n >= size/2 || n >= minSlice/2 && took > sliceTime {
		fits := int64(n-smallRecord) * int64(sliceTime) / int64(max(took, 1))
		s.sliceSize = int(min(fits, int64(2*size), maxSlice))
	}
}

// fit returns how many of a route's items to ask for, from 1 to most. guess stands
// for an item's size until one has come.
func (s *downloads) fit(path string, guess, most int) int {
	room := s.slice() - pageHeaderRoom
	s.mu.Lock()
	defer s.mu.Unlock()
	size, known := s.itemSizes[path]
	if !known {
		size = guess
	}
	return min(max(room/(itemHeaderLen+size), 1), most)
}

func (s *downloads) noteItems(path string, items [][]byte) {
	if len(items) == 0 {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.itemSizes == nil {
		s.itemSizes = map[string]int{}
	}
	s.itemSizes[path] = len(items[0])
}
