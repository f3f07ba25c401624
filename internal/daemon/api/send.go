package api

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"math"
	"net/http"
	"strconv"
	"strings"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/wsmp"
)

// sendRequest is client.Outgoing, with other ways to write the PSID and payload.
type sendRequest struct {
	client.Outgoing
	PSID    json.RawMessage `json:"psid"`
	Cluster json.RawMessage `json:"cluster"`
	Text    *string         `json:"text"`
	Hex     *string         `json:"hex"`
}

func (r sendRequest) outgoing() (client.Outgoing, error) {
	m := r.Outgoing
	if r.PSID == nil {
		return m, refuse(client.BadRequest, `the request needs a "psid", such as 32 or "0x20"`)
	}
	psid, err := wsmp.ParsePSID(strings.Trim(string(r.PSID), `"`))
	if err != nil {
		return m, refuse(client.BadRequest, "%v", err)
	}
	m.PSID = uint32(psid)
	// An empty name is more likely a slip than a wish to tell everyone.
	if r.Cluster != nil && (json.Unmarshal(r.Cluster, &m.Cluster) != nil || m.Cluster == "") {
		return m, refuse(client.BadRequest, `"cluster" must be a cluster's name; leave it out to broadcast`)
	}

	switch hasPayload, hasText, hasHex := m.Payload != nil, r.Text != nil, r.Hex != nil; {
	case hasPayload && !hasText && !hasHex:
	case !hasPayload && hasText && !hasHex:
		m.Payload = []byte(*r.Text)
	case !hasPayload && !hasText && hasHex:
		if m.Payload, err = hex.DecodeString(*r.Hex); err != nil {
			return m, refuse(client.BadRequest, `"hex" must be pairs of hexadecimal digits`)
		}
	default:
		return m, refuse(client.BadRequest, `the request needs exactly one of "payload" (base64), "text" and "hex"`)
	}
	return m, nil
}

// parseBroadcast reads a broadcast that is written just as package client writes it,
// several times as fast as encoding/json does. It is false for any other body.
func parseBroadcast(body []byte) (m client.Outgoing, ok bool) {
	psid, rest := cutNumber(body, `{"psid":`)
	rest, ok = bytes.CutPrefix(rest, []byte(`,"payload":"`))
	encoded, rest, _ := bytes.Cut(rest, []byte(`"`))
	priority, rest := cutNumber(rest, `,"priority":`)
	period, rest := cutNumber(rest, `,"period":`)
	if !ok || body[0] != '{' || string(rest) != "}" || psid > int64(wsmp.MaxPSID) || priority > math.MaxUint8 {
		return m, false
	}
	payload, err := base64.StdEncoding.AppendDecode([]byte{}, encoded)
	// The decoder skips line ends, which a JSON string cannot hold.
	ok = err == nil && base64.StdEncoding.EncodedLen(len(payload)) == len(encoded)
	return client.Outgoing{PSID: uint32(psid), Payload: payload, Priority: uint8(priority), Period: period}, ok
}

// cutNumber cuts a key and a whole number from the start of b, or returns 0 and b.
func cutNumber(b []byte, key string) (n int64, rest []byte) {
	value, found := bytes.CutPrefix(b, []byte(key))
	rest = bytes.TrimLeft(value, "0123456789")
	digits := value[:len(value)-len(rest)]
	if !found || len(digits) > 1 && digits[0] == '0' {
		return 0, b
	}
	n, err := strconv.ParseInt(string(digits), 10, 64)
	if err != nil {
		return 0, b
	}
	return n, rest
}

func parseOutgoing(body []byte) (client.Outgoing, error) {
	r, err := parseJSON[sendRequest](body)
	if err != nil {
		return client.Outgoing{}, err
	}
	return r.outgoing()
}

func (s *server) send(w http.ResponseWriter, r *http.Request) error {
	body, err := readBody(w, r)
	if err != nil {
		return err
	}
	m, ok := parseBroadcast(body)
	if !ok {
		if m, err = parseOutgoing(body); err != nil {
			return err
		}
	}
	sent, err := s.daemon.Send(m)
	if err != nil {
		return err
	}
	return answer(w, http.StatusOK, sent)
}
