package console

import (
	"bytes"
	"cmp"
	"context"
	"encoding/base64"
	"encoding/csv"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/text"
)

// ticket is an authority.Ticket with its secret in the open.
type ticket struct {
	Name     string    `json:"name"`
	Token    string    `json:"token"`
	Expires  time.Time `json:"expires"`
	Warnings []string  `json:"warnings,omitempty"`
}

func ticketReply(t authority.Ticket, warnings []string, err error) (reply, error) {
	if err != nil {
		return reply{}, err
	}
	return reply{title: "Enrol " + t.Name, data: ticket{t.Name, t.Token.Encode(), t.Expires, warnings}}, nil
}

func addPage(*call) (reply, error) { return reply{title: "Add vehicles"}, nil }

func addVehicle(c *call) (reply, error) {
	t, err := c.service.AddVehicle(c.ctx, c.in.Name)
	if err != nil {
		return reply{}, err
	}
	warnings, _ := c.service.Actions().Similar(c.ctx, t.Name) // the enrolment token must be shown even if this fails
	return ticketReply(t, warnings, nil)
}

func reissueToken(c *call) (reply, error) {
	t, err := c.service.Reissue(c.ctx, c.in.Name)
	return ticketReply(t, nil, err)
}

func rejoinVehicle(c *call) (reply, error) {
	t, err := c.service.Rejoin(c.ctx, c.in.Name)
	return ticketReply(t, nil, err)
}

func revokeVehicle(c *call) (reply, error) { return blacklist(c, "Revoked", c.service.Revoke) }
func retireVehicle(c *call) (reply, error) {
	return blacklist(c, "Retired", c.service.Actions().Retire)
}

// blacklist refuses if the vehicle has rejoined since the operator saw the evidence, which is against its old unit.
func blacklist(c *call, done string, act func(ctx context.Context, name, reason string) (authority.Revocation, error)) (reply, error) {
	if c.in.Generation != 0 {
		v, err := c.service.Fleet().Vehicle(c.ctx, c.in.Name)
		if err != nil {
			return reply{}, err
		}
		if v.Generation != c.in.Generation {
			return reply{}, refusal{http.StatusConflict, fmt.Sprintf("%q is now in generation %d, not %d, so nothing was done; look at it again", v.Name, v.Generation, c.in.Generation)}
		}
	}
	r, err := act(c.ctx, c.in.Name, c.in.Reason)
	out := reply{data: r}
	switch {
	case r.Already:
		out.notice = r.Name + " was already revoked or retired."
	case r.ListedUntil.IsZero():
		out.notice = fmt.Sprintf("%s %s. It holds no credentials that are still good, so it needs no blacklist entry.", done, r.Name)
	default:
		out.notice = fmt.Sprintf("%s %s. It is on the blacklist until its credentials run out, at %s.", done, r.Name, stamp(r.ListedUntil))
	}
	if !r.ForgottenUntil.IsZero() {
		out.notice += " This authority was restored from a backup: if the vehicle was added or rejoined after that backup, its frames may pass until " + stamp(r.ForgottenUntil) + "."
	}
	return out, err
}

func renameVehicle(c *call) (reply, error) {
	r, err := c.service.Actions().Rename(c.ctx, c.in.Name, c.in.NewName)
	notice := fmt.Sprintf("Renamed %s to %s. %s", r.From, r.To, strings.Join(r.Warnings, " "))
	return reply{data: r, next: link("/vehicle", "name", r.To), notice: notice}, err
}

type named struct {
	Name string `json:"name"`
}

func removeVehicle(c *call) (reply, error) {
	name, err := c.service.Actions().Remove(c.ctx, c.in.Name)
	return reply{data: named{name}, next: "/vehicles", notice: "Removed " + name + "."}, err
}

func clearVehicle(c *call) (reply, error) {
	name, err := c.service.Clear(c.ctx, c.in.Name)
	return reply{data: named{name}, notice: "Cleared " + name + ". It is marked again if two units still use its key."}, err
}

func labelVehicle(c *call) (reply, error) {
	labels, err := c.service.Actions().Label(c.ctx, c.in.Name, c.in.Labels)
	return reply{notice: "Saved the labels.", data: struct {
		Labels authority.Labels `json:"labels"`
	}{labels}}, err
}

func handleReports(c *call) (reply, error) {
	in := c.in
	changed, err := c.service.Actions().Handle(c.ctx, authority.Handling{
		IDs: in.IDs, Vehicle: in.Name, Untraceable: in.Untraceable, Through: in.Through, Reopen: in.Reopen, Note: in.Reason,
	})
	notice := "Marked " + count(changed, "report") + " as handled."
	if in.Reopen {
		notice = "Reopened " + count(changed, "report") + "."
	}
	return reply{notice: notice, data: struct {
		Changed int `json:"changed"`
	}{changed}}, err
}

func dissolveCluster(c *call) (reply, error) {
	d, err := c.service.Actions().Dissolve(c.ctx, c.in.Name, c.in.Reason)
	return reply{data: d, notice: fmt.Sprintf("Dissolved %s. It ends at %s.", d.Name, stamp(d.Ends))}, err
}

// imported is the outcome of an import, or of its dry run.
type imported struct {
	authority.ImportResult
	Tokens []ticket `json:"tokens"`

	// A browser's dry run hands the sheet back, for the form that confirms it.
	Sheet      string `json:"-"`
	OnExisting string `json:"-"`
}

func importVehicles(c *call) (reply, error) {
	sheet, err := authority.ParseSheet(c.in.Sheet, cmp.Or(c.in.Column, "name"))
	out := imported{Tokens: []ticket{}, OnExisting: c.r.PostForm.Get("existing")}
	if err == nil {
		options := authority.ImportOptions{DryRun: c.in.DryRun, SkipExisting: c.in.SkipExisting, UpdateLabels: c.in.UpdateLabels}
		out.ImportResult, err = c.service.Import(c.ctx, sheet, options,
			authority.Delivery{Save: func(tickets []authority.Ticket) error {
				for _, t := range tickets {
					out.Tokens = append(out.Tokens, ticket{Name: t.Name, Token: t.Token.Encode(), Expires: t.Expires})
				}
				return nil
			}})
	}
	if err != nil {
		return reply{}, fmt.Errorf("nothing was imported: %w", err)
	}
	if c.in.DryRun && !c.api {
		out.Sheet = base64.RawURLEncoding.EncodeToString(c.in.Sheet)
	}
	return reply{title: "Import vehicles", data: out}, nil
}

// CSV returns the enrolment tokens as `aad vehicle import` writes them.
func (i imported) CSV() string {
	var out bytes.Buffer
	sheet := csv.NewWriter(&out)
	_ = sheet.Write([]string{"name", "token", "expires"}) // a buffer takes everything
	for _, t := range i.Tokens {
		_ = sheet.Write([]string{text.SheetCell(t.Name), t.Token, timeCell(t.Expires)})
	}
	sheet.Flush()
	return out.String()
}
