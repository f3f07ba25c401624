package demo

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/v2vauth/obud/internal/cli"
)

// A narrator prints as the story goes, or with json one object for each act.
type narrator struct {
	out  io.Writer
	json bool
	acts int
	step step
	err  error
}

type step struct {
	Step         string   `json:"step"`
	Title        string   `json:"title"`
	Text         []string `json:"text"`
	Sockets      []string `json:"sockets,omitempty"`
	AuthorityDir string   `json:"authority_dir,omitempty"`
}

func (n *narrator) print(format string, args ...any) {
	if !n.json && n.err == nil {
		_, n.err = fmt.Fprintf(n.out, format+"\n", args...)
	}
}

func (n *narrator) begin(name, title string) {
	n.acts++
	n.step = step{Step: name, Title: title}
	n.print("%d. %s", n.acts, title)
}

func (n *narrator) say(format string, args ...any) {
	line := fmt.Sprintf(format, args...)
	n.step.Text = append(n.step.Text, line)
	n.print("   %s", line)
}

func (n *narrator) end() error {
	n.print("")
	if n.json {
		return cli.PrintJSON(n.out, n.step)
	}
	return n.err
}

func (n *narrator) summarise(t totals) error {
	maps.DeleteFunc(t.Dropped, func(_ string, count uint64) bool { return count == 0 })
	if n.json {
		return cli.PrintJSON(n.out, struct {
			Step string `json:"step"`
			totals
		}{"summary", t})
	}
	var drops []string
	for _, reason := range slices.Sorted(maps.Keys(t.Dropped)) {
		drops = append(drops, fmt.Sprintf("%s %d", reason, t.Dropped[reason]))
	}
	n.print("In all: %d messages sent, %d deliveries, and drops by reason: %s.", t.Sent, t.Delivered, strings.Join(drops, ", "))
	n.print("To run the same as separate processes, see docs/walkthrough.md.")
	return n.err
}
