package daemon

import (
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/hashicorp/go-hclog"
)

// warnings are the standing faults, one of each kind. Each is logged when it begins,
// and shown in the status until it ends. Users alert on a kind's name, so it must not change.
type warnings struct {
	log hclog.Logger

	mu     sync.Mutex
	byKind map[string]string
}

// set raises a warning, or clears it if err is nil. It logs each new error.
func (w *warnings) set(kind, what string, err error) {
	if err == nil {
		w.swap(kind, "")
	} else if text := what + ": " + err.Error(); w.swap(kind, text) != text {
		w.log.Warn(what, "error", err)
	}
}

// show raises a warning whose text may keep changing, or clears it if text is empty.
// It logs only the beginning and the end.
func (w *warnings) show(kind, text string) {
	switch old := w.swap(kind, text); {
	case old == "" && text != "":
		w.log.Warn(text, "kind", kind)
	case old != "" && text == "":
		w.log.Info("a warning has ended", "kind", kind)
	}
}

func (w *warnings) swap(kind, text string) (old string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	old = w.byKind[kind]
	if text == "" {
		delete(w.byKind, kind)
		return old
	}
	if w.byKind == nil {
		w.byKind = make(map[string]string)
	}
	w.byKind[kind] = text
	return old
}

func (w *warnings) list() []string {
	texts, _ := w.listWithKinds()
	return texts
}

func (w *warnings) listWithKinds() (texts, kinds []string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	kinds = slices.SortedFunc(maps.Keys(w.byKind), func(a, b string) int { return strings.Compare(w.byKind[a], w.byKind[b]) })
	for _, kind := range kinds {
		texts = append(texts, w.byKind[kind])
	}
	return texts, kinds
}
