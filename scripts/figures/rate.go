package main

import (
	"bytes"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/v2vauth/obud/internal/congestion"
	"github.com/v2vauth/obud/internal/tool/bench"
)

const rateChart = "docs/rate.svg"

// settledRate returns the messages a second that each of so many units gets under
// congestion control, when each would send 10.
func (f format) settledRate(units int) (rate float64) {
	_, microseconds, _ := f.onAir(bench.PayloadSize)
	airtime, control := time.Duration(microseconds)*time.Microsecond, congestion.New(0)
	for range 2000 {
		rate = min(10, 1/control.Gap(airtime).Seconds())
		control.Observe(0, min(1, float64(units)*rate*airtime.Seconds()))
	}
	return rate
}

// compared leaves out basic and bound, which are close to guarded.
func compared() []format { return formats(bench.PayloadSize)[2:] }

func rateTable() string {
	var b strings.Builder
	b.WriteString("| Messages a second from each | 50 units | 100 | 150 | 250 | 400 |\n|---|--:|--:|--:|--:|--:|\n")
	for _, f := range compared() {
		if f.ours {
			f.name = "`" + f.name + "`"
		}
		b.WriteString("| " + f.name + " |")
		for _, units := range []int{50, 100, 150, 250, 400} {
			fmt.Fprintf(&b, " %.1f |", f.settledRate(units))
		}
		b.WriteString("\n")
	}
	return b.String()
}

func rate() error {
	x := func(units int) float64 { return 60 + 1.6*float64(units) }
	y := func(rate float64) float64 { return 300 - 25*rate }
	var b bytes.Buffer
	b.WriteString(`<svg xmlns="http://www.w3.org/2000/svg" width="720" height="350" viewBox="0 0 720 350" font-family="sans-serif" font-size="13" fill="#222">
<title>Messages a second from each unit under congestion control, against the units in range</title>
<rect width="100%" height="100%" fill="#fff"/>
<text x="16" y="26" font-size="15" font-weight="bold">Messages a second from each unit, under congestion control</text>
<text x="380" y="340" text-anchor="middle">Units in range</text>
`)
	for rate := 0.0; rate <= 10; rate += 2 {
		fmt.Fprintf(&b, `<path d="M%v %vH%v" stroke="#ddd"/><text x="52" y="%v" text-anchor="end">%v</text>`+"\n", x(0), y(rate), x(400), y(rate)+4, rate)
	}
	for units := 0; units <= 400; units += 50 {
		fmt.Fprintf(&b, `<text x="%v" y="320" text-anchor="middle">%d</text>`+"\n", x(units), units)
	}
	for i, f := range compared() {
		style := []string{`stroke="#1a66b3"`, `stroke="#1a9e6b"`, `stroke="#555" stroke-dasharray="6 6"`, `stroke="#555" stroke-dasharray="2 4"`}[i]
		fmt.Fprintf(&b, `<path d="M480 %dh30" %s stroke-width="2"/><text x="518" y="%d">%s</text><polyline fill="none" %[2]s stroke-width="2" points="`, 64+20*i, style, 68+20*i, f.name)
		for units := 0; units <= 400; units += 4 {
			fmt.Fprintf(&b, "%.0f,%.1f ", x(units), y(f.settledRate(units)))
		}
		b.WriteString("\"/>\n")
	}
	b.WriteString("</svg>\n")
	if err := os.WriteFile(rateChart, b.Bytes(), 0o644); err != nil {
		return err
	}
	return replace("rate", rateTable())
}
