package uplink

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A cut loses the TLS record that was on its way, and a released unit takes one that
// is slow to arrive for silence. So answers go out in small records.
const (
	smallRecord = 1200 // fits one packet, with the response's header
	largeRecord = 4 << 10
	largeAnswer = 64 << 10 // only a fast uplink asks for more at once
)

// WriteAnswer sends body as the successful response to r, or the range of it that r
// asks for. It gives up if the connection takes nothing for as long as stalled.
func WriteAnswer(w http.ResponseWriter, r *http.Request, body []byte, stalled time.Duration) {
	header, status := w.Header(), http.StatusOK
	header["Date"], header["Content-Type"] = nil, nil // they would double the answer to an idle poll
	if r.Method == http.MethodGet && len(body) > smallRecord {
		sum := sha256.Sum256(body)
		tag := `"` + base64.RawURLEncoding.EncodeToString(sum[:12]) + `"`
		header.Set("ETag", tag)
		first, end := parseRange(r.Header.Get("Range"), len(body))
		if held := r.Header.Get("If-Range"); end-first < len(body) && (held == "" || held == tag) {
			header.Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", first, end-1, len(body)))
			body, status = body[first:end], http.StatusPartialContent
		}
	}
	header.Set("Content-Length", strconv.Itoa(len(body)))
	w.WriteHeader(status)

	size, control := smallRecord, http.NewResponseController(w)
	if len(body) > largeAnswer {
		size = largeRecord
	}
	_ = control.SetWriteDeadline(time.Now().Add(stalled)) // fails only if the write will
	for record := range slices.Chunk(body, size) {
		if _, err := w.Write(record); err != nil || control.Flush() != nil {
			return // the vehicle has gone
		}
		_ = control.SetWriteDeadline(time.Now().Add(stalled))
	}
}

// parseRange reads "bytes=FIRST-LAST" or "bytes=FIRST-". Anything else means the
// whole body, as HTTP allows.
func parseRange(text string, size int) (first, end int) {
	text, isBytes := strings.CutPrefix(text, "bytes=")
	from, to, isRange := strings.Cut(text, "-")
	first, err := strconv.Atoi(from)
	last := size - 1
	if err == nil && to != "" {
		last, err = strconv.Atoi(to)
	}
	if !isBytes || !isRange || err != nil || first >= size || last < first {
		return 0, size
	}
	return first, min(last, size-1) + 1
}
