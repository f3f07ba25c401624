package api

import (
	"context"
	"encoding/hex"
	"encoding/json"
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

func (s *server) send(_ context.Context, r sendRequest) (client.Sent, error) {
	m, err := r.outgoing()
	if err != nil {
		return client.Sent{}, err
	}
	return s.daemon.Send(m)
}
