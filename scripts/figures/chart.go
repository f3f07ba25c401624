package main

import (
	"bytes"
	"fmt"

	"github.com/v2vauth/obud/internal/tool/bench"
	"github.com/v2vauth/obud/pseudonym"
)

type bar struct {
	name, label string
	value       float64
	ours        bool
}

// drawChart draws version 2's bars for CPU time and for airtime, each from zero.
func drawChart(results []bench.Result) []byte {
	var verify, seal, airtime []bar
	cost := func(name string, ns int64, ours bool) bar { return bar{name, micro(ns), float64(ns), ours} }
	for _, profile := range pseudonym.Profiles() {
		r := find(results, profile.String(), 2)
		verify, seal = append(verify, cost(r.Profile, r.Verify, true)), append(seal, cost(r.Profile, r.Seal, true))
	}
	r := results[0]
	verify, seal = append(verify, cost("ECDSA, Go", r.ECDSAVerify, false)), append(seal, cost("ECDSA, Go", r.ECDSASign, false))
	if r.OpenSSLSign > 0 {
		verify, seal = append(verify, cost("ECDSA, OpenSSL", r.OpenSSLVerify, false)), append(seal, cost("ECDSA, OpenSSL", r.OpenSSLSign, false))
	}
	for _, f := range formats(bench.PayloadSize) {
		_, microseconds, _ := f.onAir(bench.PayloadSize)
		airtime = append(airtime, bar{f.name, fmt.Sprint(microseconds), float64(microseconds), f.ours})
	}

	const width, panelHeight, rowHeight, left, longest = 720, 172, 22, 190, 460
	var b bytes.Buffer
	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" font-size="13" fill="#222">
<title>Microseconds to verify, seal and transmit one frame</title>
<rect width="100%%" height="100%%" fill="#fff"/>
`, width, 3*panelHeight+12)
	for i, panel := range []struct {
		title string
		bars  []bar
	}{
		{"Verifying one frame, µs of CPU", verify},
		{"Sealing or signing one frame, µs of CPU", seal},
		{"Transmitting one frame at 6 Mb/s, µs of airtime", airtime},
	} {
		top, largest := i*panelHeight+26, 0.0
		fmt.Fprintf(&b, "<text x=\"16\" y=\"%d\" font-size=\"15\" font-weight=\"bold\">%s</text>\n", top, panel.title)
		for _, bar := range panel.bars {
			largest = max(largest, bar.value)
		}
		for j, bar := range panel.bars {
			y, length, colour := top+12+j*rowHeight, longest*bar.value/largest, "#9aa0a6"
			if bar.ours {
				colour = "#1a66b3"
			}
			fmt.Fprintf(&b, `<text x="%d" y="%d" text-anchor="end">%s</text><rect x="%d" y="%d" width="%.1f" height="16" fill="%s"/><text x="%.1f" y="%[2]d">%[9]s</text>`+"\n",
				left-8, y+13, bar.name, left, y, length, colour, left+length+6, bar.label)
		}
	}
	b.WriteString("</svg>\n")
	return b.Bytes()
}
