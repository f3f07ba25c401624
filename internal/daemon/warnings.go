package daemon

import (
	"maps"
	"slices"
	"sync"

	"github.com/hashicorp/go-hclog"
)

// warnings are the standing faults of the background loops, one per topic. Each
// is logged when it begins, and shown in the status until it ends.
type warnings struct {
	log     hclog.Logger
	mu      sync.Mutex
	byTopic map[string]string
}

// set raises a topic's warning, or clears it if err is nil.
func (w *warnings) set(topic, what string, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if err == nil {
		delete(w.byTopic, topic)
		return
	}
	if w.byTopic == nil {
		w.byTopic = make(map[string]string)
	}
	text := what + ": " + err.Error()
	if w.byTopic[topic] != text {
		w.log.Warn(what, "error", err)
	}
	w.byTopic[topic] = text
}

func (w *warnings) list() []string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Sorted(maps.Values(w.byTopic))
}
