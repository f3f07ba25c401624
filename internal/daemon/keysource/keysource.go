// Package keysource has the things that can hold an encrypted keystore's key: a
// TPM, a file or a command. docs/encryption.md describes them.
package keysource

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/gohcl"

	"github.com/v2vauth/obud/internal/text"
	"github.com/v2vauth/obud/keystore"
)

// The kinds of source.
const (
	TPM     = "tpm"
	File    = "file"
	Command = "command"
)

const (
	defaultDevice  = "/dev/tpmrm0"
	defaultTimeout = 10 * time.Second
	// maxTimeout keeps two sources' tries within the 90 s that systemd allows for a start.
	maxTimeout = 30 * time.Second
)

// Config is a valid keystore_key or old_keystore_key block.
type Config struct {
	Kind    string
	Path    string   // of the TPM or the file
	Command []string // the program and its arguments
	Timeout time.Duration
}

// Equal takes nil for no block.
func (c *Config) Equal(other *Config) bool {
	if c == nil || other == nil {
		return c == other
	}
	return c.Kind == other.Kind && c.Path == other.Path && slices.Equal(c.Command, other.Command) && c.Timeout == other.Timeout
}

// Sealer opens nothing until it is used. It is nil for a nil Config.
func (c *Config) Sealer() keystore.Sealer {
	if c == nil {
		return nil
	}
	wait := &waiter{timeout: c.Timeout, running: make(chan struct{}, 1)}
	switch c.Kind {
	case TPM:
		return tpm{c.Path, wait}
	case File:
		return supplied{File, "the key file " + c.Path, func(ctx context.Context) ([]byte, error) {
			return await(ctx, wait, func() ([]byte, error) { return readKeyFile(c.Path) })
		}}
	}
	return supplied{Command, "the key command " + c.Command[0], func(ctx context.Context) ([]byte, error) {
		ctx, cancel := wait.limit(ctx)
		defer cancel()
		return runKeyCommand(ctx, c.Command)
	}}
}

// Decode reads a block. path resolves a path in it.
func Decode(b *hcl.Block, path func(hcl.Expression) (string, error)) (*Config, hcl.Diagnostics) {
	c := &Config{Kind: strings.ToLower(b.Labels[0]), Timeout: defaultTimeout}
	var diags hcl.Diagnostics
	fail := func(at hcl.Range, summary, detail string) {
		diags = append(diags, &hcl.Diagnostic{Severity: hcl.DiagError, Subject: &at, Summary: summary, Detail: detail + "."})
	}
	setting, known := map[string]string{TPM: "device", File: "path", Command: "command"}[c.Kind]
	if !known {
		fail(b.LabelRanges[0], "Unknown kind of key", `It must be "tpm", "file" or "command"`)
		return nil, diags
	}
	content, diags := b.Body.Content(&hcl.BodySchema{Attributes: []hcl.AttributeSchema{{Name: setting, Required: c.Kind != TPM}, {Name: "timeout"}}})
	switch attr := content.Attributes[setting]; {
	case attr == nil:
		c.Path = defaultDevice
	case c.Kind == Command:
		// A full path, since the daemon and `sudo obud` do not share a PATH.
		if gohcl.DecodeExpression(attr.Expr, nil, &c.Command).HasErrors() || len(c.Command) == 0 || !strings.HasPrefix(c.Command[0], "/") {
			fail(attr.Expr.Range(), `Invalid "command"`, `It must be a list of the program's full path and its arguments, as in ["/usr/local/bin/board-key", "--hex"]; no shell reads it`)
		}
	default:
		var err error
		if c.Path, err = path(attr.Expr); err != nil {
			fail(attr.Expr.Range(), fmt.Sprintf("Invalid %q", setting), err.Error())
		}
	}
	if attr := content.Attributes["timeout"]; attr != nil {
		var typed string
		_ = gohcl.DecodeExpression(attr.Expr, nil, &typed) // what is not a string is not a time
		var err error
		if c.Timeout, err = text.ParseDuration(typed); err != nil || c.Timeout <= 0 || c.Timeout > maxTimeout {
			fail(attr.Expr.Range(), `Invalid "timeout"`, fmt.Sprintf(`It must be a time of up to %v with its unit, such as "10s"`, maxTimeout))
		}
	}
	return c, diags
}

// A waiter gives up on calls that the kernel cannot interrupt, as to a hung TPM. It
// runs one at a time, so that trying again does not pile them up.
type waiter struct {
	timeout time.Duration
	running chan struct{}
}

func (w *waiter) limit(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, w.timeout, fmt.Errorf("it gave no answer in %v; if it needs longer, raise its `timeout`", w.timeout))
}

func await[T any](ctx context.Context, w *waiter, call func() (T, error)) (none T, _ error) {
	ctx, cancel := w.limit(ctx)
	defer cancel()
	select {
	case w.running <- struct{}{}:
	case <-ctx.Done():
		return none, context.Cause(ctx)
	}
	var result T
	done := make(chan error, 1)
	go func() {
		var err error
		result, err = call()
		<-w.running
		done <- err
	}()
	select {
	case err := <-done:
		return result, err
	case <-ctx.Done():
		return none, context.Cause(ctx)
	}
}
