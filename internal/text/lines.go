package text

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
)

// EachLine calls use with each line that is not blank, as it arrives, decoded as
// by Decode. An error names the line. A line may have up to limit bytes.
func EachLine(r io.Reader, limit int, use func(line []byte) error) error {
	buffered := bufio.NewReader(r)
	_, _ = buffered.Peek(2) // a failure comes again when the lines are read
	head, _ := buffered.Peek(min(4, buffered.Buffered()))
	r = buffered
	if enc := wide(head); enc != nil {
		r = enc.NewDecoder().Reader(r)
	}

	lines, afterCR := bufio.NewScanner(r), false
	lines.Buffer(nil, limit+2)
	lines.Split(func(data []byte, atEOF bool) (int, []byte, error) {
		start := 0
		if afterCR && bytes.HasPrefix(data, []byte("\n")) {
			start = 1
		}
		if end := bytes.IndexAny(data[start:], "\r\n"); end >= 0 {
			afterCR = data[start+end] == '\r'
			return start + end + 1, data[start : start+end], nil
		}
		if atEOF && len(data) > start {
			return len(data), data[start:], nil
		}
		return 0, nil, nil
	})
	n := 1
	// After a failure to read, the Scanner's last line may be half of one.
	for ; lines.Scan() && lines.Err() == nil; n++ {
		line, err := Decode(lines.Bytes())
		if err == nil && len(bytes.TrimSpace(line)) > 0 {
			err = use(line)
		}
		if err != nil {
			return fmt.Errorf("line %d: %w", n, err)
		}
	}
	if errors.Is(lines.Err(), bufio.ErrTooLong) {
		return fmt.Errorf("line %d is over the limit of %d bytes; check that this is the right file", n, limit)
	}
	return lines.Err()
}
