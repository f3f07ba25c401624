package authority

import (
	"errors"
	"fmt"

	"github.com/v2vauth/obud/internal/authority/store"
)

// The kinds of refusal of an operator's action, for errors.Is. The errors themselves
// have their own texts. Any other error is a failure of the database or the disk.
var (
	ErrNotFound = store.ErrNotFound
	ErrConflict = errors.New("the records do not allow it")
	ErrInvalid  = errors.New("the input is not valid")
)

type refusal struct {
	kind error
	text string
}

func (r refusal) Error() string { return r.text }
func (r refusal) Unwrap() error { return r.kind }

func refuse(kind error, format string, args ...any) error {
	return refusal{kind, fmt.Sprintf(format, args...)}
}

const maxWarnings = 20

// warnings keeps the first few of a kind, and counts the rest.
type warnings struct {
	kept []string
	more int
}

func (w *warnings) add(format string, args ...any) {
	if len(w.kept) == maxWarnings {
		w.more++
		return
	}
	w.kept = append(w.kept, fmt.Sprintf(format, args...))
}

func (w *warnings) list() []string {
	if w.more > 0 {
		return append(w.kept, fmt.Sprintf("and %d more like these", w.more))
	}
	return append([]string{}, w.kept...)
}
