// Package capture finds the WSMs in packet captures, and writes captures of its own.
//
// It does not use gopacket's pcapgo. In v1.1.19 that keeps a link type in one byte,
// and so misreads Linux SLL2 (276), which `tcpdump -i any` writes. It also allocates
// whatever length a pcapng file claims, so a damaged file can exhaust memory.
package capture

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"slices"
	"time"
)

// maxRecord bounds a packet with its options; tcpdump takes at most 256 KB of one.
const maxRecord = 1 << 20

// ErrCutOff is returned by Next when the file ends inside a record, as it does
// when the program that wrote it was killed or is still running.
var ErrCutOff = errors.New("the capture is cut off")

var errNotCapture = errors.New("this is not a pcap or pcapng capture; record one with `tcpdump -w FILE`, or convert it with `editcap -F pcap`")

// A Frame is a packet that carries WSMP.
type Frame struct {
	Number  int              // among all packets, from 1, as Wireshark counts
	Time    time.Time        // zero if the capture has none
	Source  net.HardwareAddr // nil if the link has none
	RSSI    int              // dBm, if HasRSSI
	HasRSSI bool
	Partial bool // the capture has only the start of the packet

	// WSM runs from the WSMP header to the end of the packet. It may be malformed.
	WSM []byte
}

// packet is a record of either file format.
type packet struct {
	link    linkType
	time    time.Time
	data    []byte
	partial bool
}

// A Reader reads pcap or pcapng, gzipped or not, in bounded memory.
type Reader struct {
	next        func() (packet, error)
	packets     int
	readable    bool // some packet had a link type that we know
	unsupported map[linkType]int
}

// NewReader reads the start of a capture.
func NewReader(r io.Reader) (*Reader, error) {
	in := bufio.NewReaderSize(r, 64<<10)
	magic, err := in.Peek(4)
	if bytes.HasPrefix(magic, []byte{0x1F, 0x8B}) {
		unzipped, zipErr := gzip.NewReader(in)
		if zipErr != nil {
			return nil, fmt.Errorf("cannot unpack the file: %w", zipErr)
		}
		in = bufio.NewReaderSize(unzipped, 64<<10)
		magic, err = in.Peek(4)
	}
	switch {
	case len(magic) == 0 && errors.Is(err, io.EOF):
		return nil, errors.New("the file is empty")
	case errors.Is(err, io.EOF):
		return nil, errNotCapture
	case err != nil:
		return nil, err
	}
	reader, src := &Reader{unsupported: map[linkType]int{}}, &source{in: in}
	if binary.BigEndian.Uint32(magic) == blockSection {
		reader.next = (&pcapng{source: src, order: binary.BigEndian}).next
		return reader, nil
	}
	file, err := openPcap(src)
	if err != nil {
		return nil, err
	}
	reader.next = file.next
	return reader, nil
}

// Next returns the next frame, whose slices last until the next call. It passes
// over packets that are not WSMP, and returns io.EOF at the end of a whole file.
func (r *Reader) Next() (Frame, error) {
	for {
		p, err := r.next()
		if err != nil {
			return Frame{}, r.explain(err)
		}
		r.packets++
		find := finders[p.link]
		if find == nil {
			r.unsupported[p.link]++
			continue
		}
		r.readable = true
		f := Frame{Number: r.packets, Time: p.time, Partial: p.partial}
		if find(&f, p.data) {
			return f, nil
		}
	}
}

func (r *Reader) explain(err error) error {
	cut := errors.Is(err, io.ErrUnexpectedEOF)
	switch {
	case (cut || errors.Is(err, io.EOF)) && !r.readable && r.packets > 0:
		return slices.Min(slices.Collect(maps.Keys(r.unsupported))).refusal()
	case cut:
		return fmt.Errorf("%w after %d whole packets", ErrCutOff, r.packets)
	case errors.Is(err, io.EOF):
		return io.EOF
	}
	return fmt.Errorf("cannot read past packet %d: %w", r.packets, err)
}

// Packets returns how many packets have been read, WSMP or not.
func (r *Reader) Packets() int { return r.packets }

// Skipped describes the packets so far that came from interfaces whose link
// type we cannot read. Only pcapng mixes link types.
func (r *Reader) Skipped() []error {
	var skipped []error
	for _, link := range slices.Sorted(maps.Keys(r.unsupported)) {
		skipped = append(skipped, fmt.Errorf("skipped %d packets: %w", r.unsupported[link], link.refusal()))
	}
	return skipped
}

// source reads a file one record at a time, into a buffer that it reuses.
type source struct {
	in  *bufio.Reader
	buf []byte
}

// atEnd returns io.EOF if the file ends here.
func (s *source) atEnd() error {
	_, err := s.in.Peek(1)
	return err
}

// read returns n bytes that the file must have, which last until the next read.
func (s *source) read(n uint32) ([]byte, error) {
	if n > maxRecord {
		return nil, damaged("a record claims %d bytes, and the limit is %d", n, maxRecord)
	}
	s.buf = slices.Grow(s.buf[:0], int(n))[:n]
	_, err := io.ReadFull(s.in, s.buf)
	return s.buf, unexpected(err)
}

func (s *source) skip(n uint32) error {
	_, err := io.CopyN(io.Discard, s.in, int64(n))
	return unexpected(err)
}

func unexpected(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

func damaged(format string, args ...any) error {
	return fmt.Errorf("the file is damaged (%s); copy it again, in binary mode", fmt.Sprintf(format, args...))
}
