package config

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"

	"github.com/v2vauth/obud/internal/text"
)

const (
	maxFaultsShown = 10
	maxLineShown   = 120
	maxNesting     = 32
)

// describe lists faults in the order of the file, each above its line.
func describe(diags hcl.Diagnostics, source []byte) error {
	at := func(d *hcl.Diagnostic) hcl.Range { return *cmp.Or(d.Subject, new(hcl.Range)) }
	slices.SortStableFunc(diags, func(a, b *hcl.Diagnostic) int { return cmp.Compare(at(a).Start.Byte, at(b).Start.Byte) })
	lines := strings.Split(string(source), "\n")
	var out []string
	for _, d := range diags[:min(len(diags), maxFaultsShown)] {
		n := at(d).Start.Line
		detail := strings.Join(strings.Fields(d.Detail), " ")
		out = append(out, fmt.Sprintf("%s:%d: %s: %s", text.Safe(at(d).Filename), n, text.Safe(d.Summary), text.Safe(detail)))
		if n >= 1 && n <= len(lines) {
			if line := strings.Join(strings.Fields(lines[n-1]), " "); line != "" && len(line) <= maxLineShown {
				out = append(out, "    "+text.Safe(line))
			}
		}
	}
	if more := len(diags) - maxFaultsShown; more > 0 {
		out = append(out, fmt.Sprintf("and %d more", more))
	}
	return errors.New(strings.Join(out, "\n"))
}

// checkNesting keeps a file that is no configuration from exhausting the stack
// of HCL's recursive parser.
func checkNesting(source []byte, path string) hcl.Diagnostics {
	tokens, _ := hclsyntax.LexConfig(source, path, hcl.InitialPos) // the parser reports these
	depth := 0
	for _, t := range tokens {
		switch t.Type {
		case hclsyntax.TokenOBrace, hclsyntax.TokenOBrack, hclsyntax.TokenOParen, hclsyntax.TokenTemplateInterp, hclsyntax.TokenTemplateControl:
			depth++
		case hclsyntax.TokenCBrace, hclsyntax.TokenCBrack, hclsyntax.TokenCParen, hclsyntax.TokenTemplateSeqEnd:
			depth = max(0, depth-1)
		}
		if depth > maxNesting {
			return hcl.Diagnostics{{
				Severity: hcl.DiagError, Subject: &t.Range, Summary: "Too many open brackets",
				Detail: fmt.Sprintf("The limit is %d; check that this is the right file.", maxNesting),
			}}
		}
	}
	return nil
}
