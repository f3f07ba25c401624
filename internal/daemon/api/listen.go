package api

import (
	"encoding/base64"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/wsmp"
)

func parseFilter(rawQuery string) (f client.Filter, _ error) {
	query, err := url.ParseQuery(rawQuery)
	if err != nil {
		return f, refuse(client.BadRequest, "cannot read the query: %v", err)
	}
	switches := map[string]*bool{"unverified": &f.Unverified, "frames": &f.Frames, "channel": &f.Channel}
	for name, values := range query {
		for _, value := range values {
			switch on := switches[name]; {
			case on != nil:
				if *on, err = strconv.ParseBool(value); err != nil {
					return f, refuse(client.BadRequest, "%s must be true or false", name)
				}
			case name == "cluster":
				if f.Cluster, err = uplink.ClusterName(value); err != nil {
					return f, refuse(client.BadRequest, "%v", err)
				}
			case name == "psid":
				for word := range strings.SplitSeq(value, ",") {
					psid, err := wsmp.ParsePSID(word)
					if err != nil {
						return f, refuse(client.BadRequest, "%v", err)
					}
					f.PSIDs = append(f.PSIDs, uint32(psid))
				}
			default:
				return f, refuse(client.BadRequest, "there is no parameter %q; use psid, cluster, unverified, frames or channel", name)
			}
		}
	}
	return f, nil
}

// listen streams events. A write that blocks holds up this listener alone.
func (s *server) listen(w http.ResponseWriter, r *http.Request) error {
	filter, err := parseFilter(r.URL.RawQuery)
	if err != nil {
		return err
	}
	l, err := s.daemon.Listen(peerName(r.Context()), filter)
	if err != nil {
		return err
	}
	defer l.Close()
	w.Header().Set("Content-Type", "application/x-ndjson")
	w.Header().Set("Connection", "close")
	control := http.NewResponseController(w)

	if conn, ok := r.Context().Value(peerKey{}).(*net.UnixConn); ok && r.ProtoAtLeast(1, 1) {
		s.streams.RLock()
		defer s.streams.RUnlock()
		if out, err := newStream(conn); err == nil {
			defer out.close()
			if control.Flush() != nil {
				return nil
			}
			s.connections.Add(1) // track stops counting it
			defer s.connections.Add(-1)
			if taken, _, err := control.Hijack(); err == nil {
				taken.Close() // the stream has a descriptor of its own
				out.serve(r.Context(), l)
				return nil
			}
		}
	}

	var lines []byte
	var batch []*client.Event
	for open := true; open && control.Flush() == nil; {
		batch, open = l.Next(r.Context(), batch[:0], nil)
		lines = appendEvents(lines[:0], batch)
		if _, err := w.Write(lines); err != nil {
			break
		}
	}
	return nil
}

func appendEvents(lines []byte, events []*client.Event) []byte {
	for _, e := range events {
		lines = appendEvent(lines, e)
	}
	clear(events) // a reader that stalls now must not keep them alive
	return lines
}

// appendEvent appends an event's JSON and a newline. It writes the common event
// by hand, which is several times as fast and leaves no garbage.
func appendEvent(b []byte, e *client.Event) []byte {
	if e.Type != client.MessageEvent || !e.Verified || e.Cluster != "" {
		line, _ := e.MarshalJSON() // its time is a tick, which is always in range
		return append(append(b, line...), '\n')
	}
	b = e.Time.AppendFormat(append(b, `{"type":"message","time":"`...), time.RFC3339Nano)
	b = append(append(b, `","id":"`...), e.ID...)
	b = strconv.AppendUint(append(b, `","psid":`...), uint64(e.PSID), 10)
	b = base64.StdEncoding.AppendEncode(append(b, `,"payload":"`...), e.Payload)
	b = append(b, `","verified":true`...)
	if e.Contested {
		b = append(b, `,"contested":true`...)
	}
	if e.RSSI != nil {
		b = strconv.AppendInt(append(b, `,"rssi":`...), int64(*e.RSSI), 10)
	}
	if len(e.Frame) > 0 {
		b = append(base64.StdEncoding.AppendEncode(append(b, `,"frame":"`...), e.Frame), '"')
	}
	return append(b, "}\n"...)
}
