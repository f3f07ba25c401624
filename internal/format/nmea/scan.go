package nmea

import "strconv"

// maxSentence is well over the standard's 82 bytes, which receivers ignore.
const maxSentence = 512

// A scanner picks sentences out of a stream, byte by byte.
//
// It needs no line ends and guesses no encoding. A sentence is ASCII from '$'
// to the checksum, so one saved as UTF-16 or UTF-32 differs only by zero bytes,
// which are skipped. Anything else between sentences is noise.
type scanner struct {
	buf     []byte // what has followed '$'
	inside  bool
	comment bool
	begun   bool // the opening block of comments is over
	damaged int  // sentences with a wrong checksum
}

// scan returns the text between '$' and '*' when b completes a sound sentence.
func (s *scanner) scan(b byte) (string, bool) {
	if b == 0 || !s.begun && s.skipsHeader(b) {
		return "", false
	}
	switch {
	case b == '$':
		s.buf, s.inside = s.buf[:0], true
	case !s.inside:
	case b < ' ' || b > '~' || len(s.buf) == maxSentence:
		s.inside = false
	default:
		s.buf = append(s.buf, b)
		if star := len(s.buf) - 3; star > 0 && s.buf[star] == '*' {
			s.inside = false
			if want, err := strconv.ParseUint(string(s.buf[star+1:]), 16, 8); err == nil && byte(want) == checksum(s.buf[:star]) {
				return string(s.buf[:star]), true
			}
			s.damaged++
		}
	}
	return "", false
}

// skipsHeader passes over the '#' lines that open a log and may quote
// sentences. Further down, '#' is as likely to be binary data.
func (s *scanner) skipsHeader(b byte) bool {
	switch {
	case b == '\r' || b == '\n':
		s.comment = false
	case b == '#':
		s.comment = true
	case b == ' ' || b == '\t' || b > '~': // blanks and byte-order marks
	case b < ' ' || !s.comment:
		s.begun = true
	}
	return !s.begun
}

func checksum(body []byte) (sum byte) {
	for _, b := range body {
		sum ^= b
	}
	return sum
}
