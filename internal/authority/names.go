package authority

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/text"
	"github.com/v2vauth/obud/internal/uplink"
)

const maxNameLen = uplink.MaxName

// cleanName returns a vehicle's name as it is stored: composed, with single plain
// spaces between its words, so that names that look the same are the same.
func cleanName(name string) (string, error) {
	if !utf8.ValidString(name) || strings.ContainsAny(strings.TrimSpace(name), "\r\n") {
		return "", refuse(ErrInvalid, "the name %.80q is not one line of UTF-8 text", name)
	}
	name = oneLine(name)
	switch {
	case name == "":
		return "", refuse(ErrInvalid, "the name is empty")
	case utf8.RuneCountInString(name) > maxNameLen:
		return "", refuse(ErrInvalid, "the name %.20q... is longer than %d characters", name, maxNameLen)
	case !text.Printable(name):
		return "", refuse(ErrInvalid, "the name %q holds a character that cannot be shown", name)
	}
	return name, nil
}

func oneLine(s string) string {
	return norm.NFC.String(strings.Join(strings.Fields(strings.Trim(s, "\uFEFF\u200B")), " "))
}

// byName takes only the exact name, since a near one may be another vehicle's. Its error suggests those.
func byName(ctx context.Context, db store.Reader, name string) (store.Vehicle, error) {
	name, err := cleanName(name)
	if err != nil {
		return store.Vehicle{}, err
	}
	v, err := db.ByName(ctx, name)
	if !errors.Is(err, store.ErrNotFound) {
		return v, err
	}
	renamed, err := db.FormerNames(ctx)
	if now, ok := renamed[name]; ok {
		return v, refuse(ErrNotFound, "there is no vehicle called %q; it was renamed, and is now %q", name, now)
	} else if err != nil {
		return v, err
	}
	names, err := store.Collect(db.Names(ctx))
	if err != nil {
		return v, err
	}
	return v, refuse(ErrNotFound, "there is no vehicle called %q%s", name, cmp.Or(text.Suggest(name, names), "; see `aad vehicle list`"))
}

// nameFree returns an error unless no vehicle has the name.
func nameFree(ctx context.Context, db store.Reader, name string) error {
	v, err := db.ByName(ctx, name)
	switch {
	case errors.Is(err, store.ErrNotFound):
		return nil
	case err != nil:
		return err
	case !v.Revoked.IsZero():
		return refuse(ErrConflict, "there is already a vehicle called %q, which is %s; `aad vehicle rejoin` takes it back, and `aad vehicle rename` frees its name", name, withdrawn(v))
	}
	return refuse(ErrConflict, "there is already a vehicle called %q; choose another name, or if its enrolment token is lost use `aad vehicle token`", name)
}

func lookalike(name, other string) string {
	return fmt.Sprintf("%q is easily taken for %q, which is another vehicle", name, other)
}

// Similar returns a warning for each other vehicle whose name is easily taken for this one.
func (a Actions) Similar(ctx context.Context, name string) ([]string, error) {
	var found warnings
	folded := text.Fold(name)
	for other, err := range a.s.store.Names(ctx) {
		if err != nil {
			return nil, err
		}
		if other != name && text.Fold(other) == folded {
			found.add("%s", lookalike(name, other))
		}
	}
	return found.list(), nil
}

// Renaming is the outcome of Rename.
type Renaming struct {
	From     string   `json:"from"`
	To       string   `json:"to"`
	Warnings []string `json:"warnings"`
}

// Rename gives a vehicle another name. Its keys, enrolment token, labels, reports and history stay its own.
func (a Actions) Rename(ctx context.Context, from, to string) (Renaming, error) {
	to, err := cleanName(to)
	if err != nil {
		return Renaming{}, err
	}
	out := Renaming{To: to}
	if out.From, err = a.change(ctx, from, func(tx *store.Tx, v store.Vehicle) error {
		if _, err := tx.ByName(ctx, to); !errors.Is(err, store.ErrNotFound) {
			return cmp.Or(err, refuse(ErrConflict, "there is already a vehicle called %q; choose another name", to))
		}
		if err := tx.Registry().Rename(ctx, v, to); err != nil {
			return err
		}
		return tx.Audit(ctx, v.Event(store.Renamed, a.s.operator, fmt.Sprintf("from %q to %q", v.Name, to)))
	}); err != nil {
		return Renaming{}, err
	}
	if out.Warnings, err = a.Similar(ctx, to); err != nil {
		out.Warnings = []string{"cannot look for similar names: " + err.Error()}
	}
	return out, nil
}
