package config

import (
	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/gohcl"

	"github.com/v2vauth/obud/internal/congestion"
	"github.com/v2vauth/obud/internal/daemon"
)

func (r *reader) congestion(b *hcl.Block) hcl.Diagnostics {
	block := struct {
		Target float64 `hcl:"target,optional"`
		Burst  int     `hcl:"burst,optional"`
	}{congestion.DefaultTarget, 1}
	switch diags := gohcl.DecodeBody(b.Body, nil, &block); {
	case diags.HasErrors():
		return diags
	case block.Target < 0.2 || block.Target > 0.9:
		r.fail(b.DefRange, `Invalid "target"`, "It must be a busy ratio from 0.2 to 0.9, such as 0.68.")
	case block.Burst < 1 || block.Burst > 8:
		r.fail(b.DefRange, `Invalid "burst"`, "It must be a number of messages from 1 to 8.")
	}
	r.Congestion = daemon.Congestion(block)
	return nil
}
