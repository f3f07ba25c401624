package authority

import (
	"context"
	"maps"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/text"
)

// Limits of a vehicle's labels. Lengths are in characters.
const (
	maxLabels     = 32
	maxLabelName  = 64
	maxLabelValue = 256
)

// Labels are the operator's own facts about a vehicle, such as its depot. They never reach a unit.
type Labels map[string]string

// String gives the labels in order, as in "depot=north, plate=AB1".
func (l Labels) String() string {
	var pairs []string
	for _, name := range slices.Sorted(maps.Keys(l)) {
		pairs = append(pairs, name+"="+l[name])
	}
	return strings.Join(pairs, ", ")
}

// LabelName returns a label's name as it is stored: its words in lower case, joined by
// underscores. It is empty if there is no letter or digit.
func LabelName(name string) string {
	words := strings.FieldsFunc(oneLine(strings.ToLower(name)), func(r rune) bool { return !unicode.In(r, unicode.L, unicode.M, unicode.N) })
	return strings.Join(words, "_")
}

func (l Labels) cleaned() (Labels, error) {
	out := make(Labels, len(l))
	for given, value := range l {
		name, value := LabelName(given), oneLine(value)
		_, twice := out[name]
		switch {
		case name == "" || utf8.RuneCountInString(name) > maxLabelName:
			return nil, refuse(ErrInvalid, "a label's name needs 1 to %d letters or digits, unlike %.80q", maxLabelName, given)
		case twice:
			return nil, refuse(ErrInvalid, "the label %s is given twice", name)
		case utf8.RuneCountInString(value) > maxLabelValue:
			return nil, refuse(ErrInvalid, "the label %s is longer than %d characters; shorten it", name, maxLabelValue)
		case !text.Printable(value):
			return nil, refuse(ErrInvalid, "the label %s holds a character that cannot be shown: %q", name, value)
		}
		out[name] = value
	}
	return out, nil
}

// rows leaves out the empty labels.
func (l Labels) rows(vehicle uint32) (rows []store.Label) {
	for name, value := range l {
		if value != "" {
			rows = append(rows, store.Label{Vehicle: vehicle, Name: name, Value: value})
		}
	}
	return rows
}

// apply makes changes, of which the empty ones delete, and returns the names of those that made a difference.
func (l Labels) apply(changes Labels) (changed []string) {
	for name, value := range changes {
		if l[name] != value {
			l[name], changed = value, append(changed, name)
		}
	}
	maps.DeleteFunc(l, func(_, value string) bool { return value == "" })
	return changed
}

func errManyLabels(vehicle string, all Labels) error {
	return refuse(ErrInvalid, "%q would have %d labels, and the limit is %d; delete some first", vehicle, len(all), maxLabels)
}

// Label sets some of a vehicle's labels, deletes those given as empty, and returns all that it then has.
func (a Actions) Label(ctx context.Context, name string, changes Labels) (all Labels, err error) {
	if changes, err = changes.cleaned(); err != nil {
		return nil, err
	}
	_, err = a.change(ctx, name, func(tx *store.Tx, v store.Vehicle) error {
		all, err = a.relabel(ctx, tx, v, changes)
		return err
	})
	return all, err
}

func (a Actions) relabel(ctx context.Context, tx *store.Tx, v store.Vehicle, changes Labels) (Labels, error) {
	stored, err := tx.Labels(ctx, v.Number, v.Number)
	if err != nil {
		return nil, err
	}
	all := Labels{}
	maps.Copy(all, stored[v.Number])
	changed := all.apply(changes)
	switch {
	case len(changed) == 0:
		return all, nil
	case len(all) > maxLabels:
		return nil, errManyLabels(v.Name, all)
	}
	if err := tx.Registry().DropLabels(ctx, v.Number); err != nil {
		return nil, err
	}
	if err := tx.Registry().AddLabels(ctx, all.rows(v.Number)...); err != nil {
		return nil, err
	}
	// Only the names: a value may be about a person, and the log is kept for ever.
	slices.Sort(changed)
	return all, tx.Audit(ctx, v.Event(store.Labelled, a.s.operator, strings.Join(changed, ", ")))
}
