package immediateforward

import (
	"bytes"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/v2vauth/obud/wsmp"
)

// The two senders' datagrams, in the order and spelling that their code gives.
const (
	carma = "Version=0.7\nType=BSM\nPSID=0020\nPriority=6\nTxMode=ALT\nTxChannel=183\nTxInterval=0\n" +
		"DeliveryStart=\nDeliveryStop=\nSignature=False\nEncryption=False\nPayload=001403abcdef\n"
	hub = "Version=0.7\nType=SPAT\nPSID=0x8002\nPriority=7\nTxMode=CONT\nTxChannel=183\nTxInterval=0\n" +
		"DeliveryStart=\nDeliveryStop=\nSignature=True\nEncryption=False\nPayload=001303ABCDEF\n"
)

var (
	carmaMessage = Message{Type: "BSM", PSID: 0x20, Priority: 6, Mode: "ALT", Channel: "183", Payload: []byte{0, 0x14, 3, 0xAB, 0xCD, 0xEF}}
	hubMessage   = Message{Type: "SPAT", PSID: 0x82, Priority: 7, Mode: "CONT", Channel: "183", Sign: true, Payload: []byte{0, 0x13, 3, 0xAB, 0xCD, 0xEF}}
)

func TestWritesAsV2XHubDoes(t *testing.T) {
	got, err := hubMessage.AppendText([]byte("kept"))
	if err != nil || string(got) != "kept"+hub {
		t.Errorf("got %q, %v\nwant %q", got, err, "kept"+hub)
	}
}

func TestRefusesToWriteWhatWouldNotReadBack(t *testing.T) {
	for _, m := range []Message{{Type: "BSM\nPayload=00"}, {Channel: "183\r"}, {Type: "No#1"}, {Priority: 8}, {PSID: wsmp.MaxPSID + 1}} {
		if got, err := m.AppendText(nil); err == nil {
			t.Errorf("%+v gave %q", m, got)
		}
	}
}

func TestReadsWhatSendersSend(t *testing.T) {
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(carma)
	if err != nil {
		t.Fatal(err)
	}
	for name, c := range map[string]struct {
		datagram string
		want     Message
	}{
		"CARMA":          {carma, carmaMessage},
		"V2X-Hub":        {hub, hubMessage},
		"CRLF":           {strings.ReplaceAll(carma, "\n", "\r\n"), carmaMessage},
		"BOM":            {"\uFEFF" + carma, carmaMessage},
		"UTF-16":         {utf16, carmaMessage},
		"no last LF":     {strings.TrimSpace(carma), carmaMessage},
		"C string":       {carma + "\x00", carmaMessage},
		"upper case":     {strings.ToUpper(hub), hubMessage},
		"spaces":         {strings.ReplaceAll(carma, "=", " = "), carmaMessage},
		"comments":       {"# a BSM\n\n" + strings.Replace(carma, "Priority=6", "Priority=6 # high", 1), carmaMessage},
		"a vendor's key": {"TxPower=20\n" + carma, carmaMessage},
		"spaced payload": {strings.Replace(carma, "001403abcdef", "0x00 14 03 ab cd ef", 1), carmaMessage},
		"the least":      {"payload=01\npsid=27", Message{PSID: 0x27, Payload: []byte{1}}},
		"CARMA's fallback channel": {
			"PSID=20\nPriority=1\nTxChannel=CCH\nPayload=01\n",
			Message{PSID: 0x20, Priority: 1, Channel: "CCH", Payload: []byte{1}},
		},
	} {
		if got, err := Parse([]byte(c.datagram)); err != nil || !reflect.DeepEqual(got, c.want) {
			t.Errorf("%s: got %+v, %v; want %+v", name, got, err, c.want)
		}
	}
}

func TestBothPSIDNotations(t *testing.T) {
	for written, want := range map[string]wsmp.PSID{
		// CARMA's driver
		"0020": 0x20, "0027": 0x27, "0082": 0x82, "0083": 0x83, "8003": 0x83, "8005": 0x85, "8010": 0x90, "BFEE": 0x406E,
		// V2X-Hub
		"0x27": 0x27, "0x8002": 0x82, "0x8003": 0x83, "0xE0000017": 0x204097,
		// The edges
		"0": 0, "0x7f": 0x7F, "0x80": 0x80, "0x8000": 0x80, "0x00008002": 0x82, "0x204097": 0x204097, "0x405A": 0x405A,
		"0xC000": 0xC000, "0xC00000": 0x4080, "0xEFFFFFFF": wsmp.MaxPSID, "0x1020407F": wsmp.MaxPSID,
	} {
		if got, err := Parse([]byte("PSID=" + written + "\nPayload=\n")); err != nil || got.PSID != want {
			t.Errorf("%s: got %v, %v; want %v", written, got.PSID, err, want)
		}
	}
}

func TestErrorsNameTheFault(t *testing.T) {
	change := func(from, to string) string { return strings.Replace(carma, from, to, 1) }
	for _, c := range []struct{ datagram, want string }{
		{"", "no PSID="},
		{"PSID=20\n", "no Payload="},
		{"\x03\x80\x02\x00\x14\x25", "not text"},
		{"hello\x1b[2J", `line 1: "hello\x1b[2J" is not Key=Value`},
		{carma + carma, `line 13: "Version" comes twice`},
		{change("0020", "BSM"), "line 3: PSID"},
		{change("0020", "0xF0000000"), "neither a p-encoded PSID nor a value"},
		{change("Priority=6", "Priority=8"), "from 0 to 7"},
		{change("TxInterval=0", "TxInterval=1"), "stored and repeated"},
		{change("TxInterval=0", "TxInterval=0.1"), "stored and repeated"},
		{change("Signature=False", "Signature=maybe"), "neither True nor False"},
		{change("BSM", "B\x07M"), "control character"},
		{change("abcdef", "abcde"), "line 12: Payload"},
		{change("abcdef", strings.Repeat("00", MaxDatagram/2)), "limit of 16384"},
	} {
		if _, err := Parse([]byte(c.datagram)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.40q: got %v, want an error with %q", c.datagram, err, c.want)
		}
	}
}

// Whatever parses can be written, and then reads back the same.
func FuzzParse(f *testing.F) {
	f.Add([]byte(carma))
	f.Add([]byte(hub))
	f.Fuzz(func(t *testing.T, datagram []byte) {
		m, err := Parse(datagram)
		if err != nil {
			return
		}
		written, err := m.AppendText(nil)
		if err != nil {
			t.Fatalf("cannot write %+v: %v", m, err)
		}
		if len(written) > MaxDatagram {
			return
		}
		again, err := Parse(written)
		if err != nil {
			t.Fatalf("cannot read %q: %v", written, err)
		}
		if rewritten, _ := again.AppendText(nil); !bytes.Equal(rewritten, written) || again.PSID != m.PSID || !bytes.Equal(again.Payload, m.Payload) {
			t.Fatalf("%+v came back as %+v", m, again)
		}
	})
}
