package capture

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"io"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"

	"github.com/v2vauth/obud/internal/testutil"
)

const (
	wsmHex    = "03 00 20 05 03 80 02 6869"
	macsHex   = "FFFFFFFFFFFF 020000000007"
	packetHex = macsHex + "88DC" + wsmHex
)

// after2038 does not fit a signed 32-bit count of seconds.
var after2038 = time.Date(2040, 2, 29, 1, 2, 3, 456789000, time.UTC)

func readAll(file []byte) (frames []Frame, err error) {
	r, err := NewReader(bytes.NewReader(file))
	for err == nil {
		var f Frame
		if f, err = r.Next(); err == nil {
			f.WSM, f.Source = bytes.Clone(f.WSM), bytes.Clone(f.Source)
			frames = append(frames, f)
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return frames, err
}

func pcapOf(link uint32, packets ...[]byte) []byte {
	file := appendWords(nil, magicMicroseconds, 0x00040002, 0, 0, 65535, link)
	for _, p := range packets {
		file = append(appendWords(file, 1, 0, uint32(len(p)), uint32(len(p))), p...)
	}
	return file
}

// samples holds two packets in each format, as other software writes it.
func samples(tb testing.TB) map[string][]byte {
	data := testutil.Unhex(packetHex)
	info := gopacket.CaptureInfo{Timestamp: after2038, CaptureLength: len(data), Length: len(data)}
	var micro, nano, ng, zipped, ours bytes.Buffer
	for _, w := range []*pcapgo.Writer{pcapgo.NewWriter(&micro), pcapgo.NewWriterNanos(&nano)} {
		testutil.OK(tb, errors.Join(w.WriteFileHeader(65535, layers.LinkTypeEthernet), w.WritePacket(info, data), w.WritePacket(info, data)))
	}
	w, err := pcapgo.NewNgWriter(&ng, layers.LinkTypeEthernet)
	testutil.OK(tb, errors.Join(err, w.WritePacket(info, data), w.WriteInterfaceStats(0, pcapgo.NgInterfaceStatistics{}), w.WritePacket(info, data), w.Flush()))
	z := gzip.NewWriter(&zipped)
	_, err = z.Write(ng.Bytes())
	testutil.OK(tb, errors.Join(err, z.Close()))
	own, err := NewWriter(&ours)
	testutil.OK(tb, errors.Join(err, own.Write(after2038, Sent, testutil.Unhex(wsmHex)), own.Write(after2038, Received, testutil.Unhex(wsmHex))))

	record := hex.EncodeToString(binary.BigEndian.AppendUint32(nil, uint32(after2038.Unix()))) + "0006F855 00000017 00000017" + packetHex
	stamp := hex.EncodeToString(binary.BigEndian.AppendUint64(nil, uint64(after2038.UnixMicro())-16e6))
	return map[string][]byte{
		"pcap": micro.Bytes(), "nanosecond pcap": nano.Bytes(), "pcapng": ng.Bytes(), "gzip": zipped.Bytes(), "ours": ours.Bytes(),
		"big-endian pcap": testutil.Unhex("A1B2C3D4 00020004 00000000 00000000 0000FFFF 24000001" + record + record),
		"big-endian pcapng with an offset": testutil.Unhex("0A0D0D0A 0000001C 1A2B3C4D 00010000 FFFFFFFFFFFFFFFF 0000001C" +
			"00000001 00000020 00010000 00000000 000E0008 0000000000000010 00000020" +
			"00000006 00000038 00000000" + stamp + "00000017 00000017" + packetHex + "00 00000038" +
			"00000002 00000038 00000009" + stamp + "00000017 00000017" + packetHex + "00 00000038"),
	}
}

func TestEveryFormatWithATimePast2038(t *testing.T) {
	for name, file := range samples(t) {
		frames, err := readAll(file)
		if err != nil || len(frames) != 2 {
			t.Fatalf("%s: %d frames, %v", name, len(frames), err)
		}
		for i, f := range frames {
			if f.Number != i+1 || !f.Time.Equal(after2038) || !bytes.Equal(f.WSM, testutil.Unhex(wsmHex)) || f.Partial {
				t.Errorf("%s: %+v", name, f)
			}
		}
	}
}

func TestCutOffFileGivesWhatIsWhole(t *testing.T) {
	for name, file := range samples(t) {
		most, warned := 0, 0
		for n := 40; n < len(file); n++ {
			frames, err := readAll(file[:n])
			if err != nil && !errors.Is(err, ErrCutOff) || len(frames) < most || len(frames) == 2 && name != "gzip" {
				t.Fatalf("%s cut to %d bytes: %d frames, %v", name, n, len(frames), err)
			}
			most = len(frames)
			if err != nil {
				warned++
			}
		}
		// Only a cut between two records goes unnoticed.
		if most == 0 || warned < len(file)-40-4 {
			t.Errorf("%s: at most %d frames, and %d warnings for %d bytes", name, most, warned, len(file))
		}
	}
}

const (
	sectionHex   = "0A0D0D0A 1C000000 4D3C2B1A 01000000 FFFFFFFFFFFFFFFF 1C000000"
	ethernetHex  = "01000000 14000000 01000000 00000000 14000000"
	userLinkHex  = "01000000 14000000 93000000 00000000 14000000"
	enhancedHex  = "06000000 38000000 00000000 0000000000000000 17000000 17000000" + packetHex + "00 38000000"
	simpleBlkHex = "03000000 28000000 17000000" + packetHex + "00 28000000"
)

func TestBadFilesAreRefusedInBoundedMemory(t *testing.T) {
	for want, files := range map[string][][]byte{
		"the file is empty":              {nil},
		"not a pcap or pcapng":           {[]byte("hi"), []byte("038100400380\n")},
		"link type 147 is not supported": {pcapOf(147, testutil.Unhex(packetHex)), testutil.Unhex(sectionHex + userLinkHex + enhancedHex)},
		"pcapng version 2":               {testutil.Unhex(strings.Replace(sectionHex, "01000000", "02000000", 1))},
		"the limit is 1048576":           {appendWords(pcapOf(1), 0, 0, 0xFFFFFFFF, 0), testutil.Unhex(sectionHex + "06000000 FCFFFFFF 00000000")},
		"a block claims":                 {testutil.Unhex(sectionHex + "06000000 00000000 00000000")},
		"two lengths differ":             {testutil.Unhex(sectionHex + "06000000 0C000000 10000000")},
		"does not describe":              {testutil.Unhex(sectionHex + enhancedHex), testutil.Unhex(sectionHex + ethernetHex + sectionHex + simpleBlkHex)},
		"too short":                      {testutil.Unhex(sectionHex + ethernetHex + strings.Replace(enhancedHex, "17000000", "FFFFFFFF", 1))},
		"timestamp resolution":           {testutil.Unhex(sectionHex + "01000000 1C000000 01000000 00000000 09000100 FF000000 1C000000")},
		"cut off":                        {pcapOf(1)[:10], testutil.Unhex(sectionHex + "AD0B0000 FCFFFFFF 00000000")},
	} {
		for _, file := range files {
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			frames, err := readAll(file)
			runtime.ReadMemStats(&after)
			if len(frames) != 0 || err == nil || !strings.Contains(err.Error(), want) || after.TotalAlloc-before.TotalAlloc > 2*maxRecord {
				t.Errorf("%X: %d frames, %v, %d bytes allocated; want %q", file, len(frames), err, after.TotalAlloc-before.TotalAlloc, want)
			}
		}
	}
}

func TestPcapngThatMixesLinkTypes(t *testing.T) {
	r, err := NewReader(bytes.NewReader(testutil.Unhex(sectionHex + userLinkHex + enhancedHex + sectionHex + ethernetHex + simpleBlkHex)))
	testutil.OK(t, err)
	if f, err := r.Next(); err != nil || f.Number != 2 || !f.Time.IsZero() || !bytes.Equal(f.WSM, testutil.Unhex(wsmHex)) {
		t.Errorf("%+v, %v", f, err)
	}
	if _, err := r.Next(); !errors.Is(err, io.EOF) || len(r.Skipped()) != 1 {
		t.Errorf("%v; skipped %v", err, r.Skipped())
	}
}

func FuzzReader(f *testing.F) {
	for _, file := range samples(f) {
		f.Add(file)
	}
	for _, tc := range carriers {
		f.Add(pcapOf(uint32(tc.link), testutil.Unhex(tc.before+wsmHex)))
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		frames, _ := readAll(file)
		if !slices.IsSortedFunc(frames, func(a, b Frame) int { return a.Number - b.Number }) {
			t.Fatal("frames are out of order")
		}
		for _, f := range frames {
			if _, err := f.Time.MarshalJSON(); err != nil {
				t.Fatal(err)
			}
		}
	})
}
