package clusters

import (
	"context"
	"time"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/text"
)

// Dissolve ends a cluster on the operator's word. It reports false if the cluster
// has ended, or ends as soon anyway.
func (ch Change) Dissolve(c *store.Cluster, reason string) (bool, error) {
	ends, formed := ch.now.Truncate(time.Millisecond), len(c.ID) > 0
	if formed {
		last, err := ch.db.LastDeal(ch.ctx, c.Number)
		if err != nil {
			return false, err
		}
		ends = stepStart(ch.issuer.Params(), ch.nextChange(last))
	}
	if !ends.Before(c.Ends) {
		return false, nil
	}
	c.Ends, c.Dissolved = ends, formed
	if err := ch.db.SaveCluster(ch.ctx, c); err != nil {
		return false, err
	}
	detail := c.Name + ": dissolved from " + ends.UTC().Format(time.RFC3339)
	if reason != "" {
		detail += "; " + reason
	}
	return true, ch.tx.Audit(ch.ctx, store.Vehicle{}.Event(store.Dissolved, ch.actor, detail))
}

// nextChange returns the first step from which a cluster can have a new deal, or be dissolved.
func (ch Change) nextChange(last store.Deal) uint64 {
	// Never before the last deal, even if another replica's clock is ahead.
	return max(StepAt(ch.issuer.Params(), ch.now.Add(noticeTime))+1, last.From)
}

// suggestFrom bounds the clusters that a mistyped name is compared with.
const suggestFrom = 200

// Suggest is text.Suggest among the current clusters.
func Suggest(ctx context.Context, r store.ClusterReader, typed string) (string, error) {
	var names []string
	for c, err := range r.EndingAfter(ctx, time.Now(), suggestFrom) {
		if err != nil {
			return "", err
		}
		names = append(names, c.Name)
	}
	return text.Suggest(typed, names), nil
}
