package store

import (
	"context"
	"iter"
	"time"
)

const clusterSchema = `
ALTER TABLE authority ADD COLUMN cluster_changes BIGINT NOT NULL DEFAULT 0;
CREATE TABLE clusters (
	number      BIGINT PRIMARY KEY,
	name        TEXT NOT NULL,
	founders    BIGINT NOT NULL,
	threshold   BIGINT NOT NULL,
	steps       BIGINT NOT NULL,
	max_members BIGINT NOT NULL,
	invitation  BYTEA NOT NULL,  -- a keyed hash, or empty
	id          BYTEA NOT NULL,  -- empty until formed
	first_step  BIGINT NOT NULL,
	ends        BIGINT NOT NULL,
	dissolved   BIGINT NOT NULL,
	changed     BIGINT NOT NULL  -- cluster_changes at the last change
);
CREATE INDEX clusters_by_name ON clusters (name, number);
CREATE INDEX clusters_by_end ON clusters (ends);
CREATE INDEX clusters_by_change ON clusters (changed);
CREATE TABLE cluster_seats (
	seat     TEXT PRIMARY KEY,
	cluster  BIGINT NOT NULL REFERENCES clusters ON DELETE CASCADE,
	vehicle  BIGINT NOT NULL REFERENCES vehicles,
	admitted BIGINT NOT NULL, -- a tick; 0 for a founder
	founder  BIGINT NOT NULL,
	voted    BIGINT NOT NULL,
	gone     BIGINT NOT NULL
);
CREATE INDEX cluster_seats_by_cluster ON cluster_seats (cluster);
CREATE INDEX cluster_seats_by_vehicle ON cluster_seats (vehicle);
CREATE TABLE cluster_deals (
	cluster   BIGINT NOT NULL REFERENCES clusters ON DELETE CASCADE,
	number    BIGINT NOT NULL,
	from_step BIGINT NOT NULL,
	PRIMARY KEY (cluster, number)
);
CREATE INDEX audit_clusters ON audit (id) WHERE action = 'cluster';
`

// ClusterChanged is the Action of everything that happens to a cluster.
const ClusterChanged Action = "cluster"

// Cluster is a cluster, from its first founder's request until a while after its
// end. Its secrets are derived, and not stored.
type Cluster struct {
	Number                                 int64
	Name                                   string
	Founders, Threshold, Steps, MaxMembers int
	Invitation                             []byte
	ID                                     []byte // empty until formed
	FirstStep                              uint64
	Ends                                   time.Time // until formed, when the founders stop waiting
	Dissolved                              bool

	// These are filled in when read.
	Members int
	Votes   int // founders that have left or voted
}

// Seat is one stay of a vehicle in a cluster.
type Seat struct {
	Key      string
	Cluster  int64
	Vehicle  uint32
	Name     string // the vehicle's; filled in when read
	Admitted uint64 // a tick; zero for a founder
	Founder  bool
	Voted    bool
	Gone     bool
}

// Deal is one polynomial of a cluster.
type Deal struct {
	Number uint32
	From   uint64 // a step
}

// ClusterReader holds the queries about clusters.
type ClusterReader struct{ db querier }

// ClusterTx adds the changes.
type ClusterTx struct {
	ClusterReader
	tx *Tx
}

// Clusters returns the queries about clusters.
func (r Reader) Clusters() ClusterReader { return ClusterReader(r) }

// Clusters returns the transaction's queries and changes about clusters.
func (tx *Tx) Clusters() ClusterTx { return ClusterTx{tx.Reader.Clusters(), tx} }

const selectCluster = `
	SELECT c.number, c.name, c.founders, c.threshold, c.steps, c.max_members, c.invitation, c.id, c.first_step, c.ends, c.dissolved,
		(SELECT COUNT(*) FROM cluster_seats s WHERE s.cluster = c.number AND s.gone = 0),
		(SELECT COUNT(*) FROM cluster_seats s WHERE s.cluster = c.number AND s.founder = 1 AND s.gone + s.voted > 0)
	FROM clusters c WHERE `

func scanCluster(r row) (c Cluster, err error) {
	err = get(r, &c.Number, &c.Name, &c.Founders, &c.Threshold, &c.Steps, &c.MaxMembers, &c.Invitation, &c.ID, &c.FirstStep,
		millis{&c.Ends}, &c.Dissolved, &c.Members, &c.Votes)
	return c, err
}

// Cluster returns the cluster with a number.
func (r ClusterReader) Cluster(ctx context.Context, number int64) (Cluster, error) {
	return scanCluster(r.db.QueryRowContext(ctx, selectCluster+`c.number = $1`, number))
}

// ClusterByName returns the latest cluster with a name.
func (r ClusterReader) ClusterByName(ctx context.Context, name string) (Cluster, error) {
	return scanCluster(r.db.QueryRowContext(ctx, selectCluster+`c.name = $1 ORDER BY c.number DESC LIMIT 1`, name))
}

// EndingAfter yields, by name, the first limit clusters that end after a time.
func (r ClusterReader) EndingAfter(ctx context.Context, after time.Time, limit int) iter.Seq2[Cluster, error] {
	return each(ctx, r.db, scanCluster, selectCluster+`c.ends > $1 ORDER BY c.name, c.number LIMIT $2`, after.UnixMilli(), limit)
}

// SaveCluster stores a cluster, and numbers it if it is new. Call it after any
// change to a cluster's seats or deals too, so that its members hear of it.
func (w ClusterTx) SaveCluster(ctx context.Context, c *Cluster) error {
	if _, err := w.tx.exec(ctx, `UPDATE authority SET cluster_changes = cluster_changes + 1`); err != nil {
		return err
	}
	change, err := w.ClusterChanges(ctx)
	if err != nil {
		return err
	}
	id := append([]byte{}, c.ID...) // nil would go in as NULL
	if c.Number == 0 {
		c.Number = change
		return w.tx.insert(ctx, "clusters", "number, name, founders, threshold, steps, max_members, invitation, id, first_step, ends, dissolved, changed",
			[]any{c.Number, c.Name, c.Founders, c.Threshold, c.Steps, c.MaxMembers, append([]byte{}, c.Invitation...), id,
				int64(c.FirstStep), c.Ends.UnixMilli(), flag(c.Dissolved), change})
	}
	_, err = w.tx.exec(ctx, `UPDATE clusters SET id = $2, first_step = $3, ends = $4, dissolved = $5, changed = $6 WHERE number = $1`,
		c.Number, id, int64(c.FirstStep), c.Ends.UnixMilli(), flag(c.Dissolved), change)
	return err
}

// ClusterChanges returns how many times any cluster has been saved.
func (r ClusterReader) ClusterChanges(ctx context.Context) (int64, error) {
	return column[int64](r.db.QueryRowContext(ctx, `SELECT cluster_changes FROM authority`))
}

const selectSeat = `
	SELECT s.seat, s.cluster, s.vehicle, v.name, s.admitted, s.founder, s.voted, s.gone
	FROM cluster_seats s JOIN vehicles v ON v.number = s.vehicle JOIN clusters c ON c.number = s.cluster WHERE `

func scanSeat(r row) (s Seat, err error) {
	err = get(r, &s.Key, &s.Cluster, &s.Vehicle, &s.Name, &s.Admitted, &s.Founder, &s.Voted, &s.Gone)
	return s, err
}

// Seat returns one of a vehicle's own seats.
func (r ClusterReader) Seat(ctx context.Context, vehicle uint32, key string) (Seat, error) {
	return scanSeat(r.db.QueryRowContext(ctx, selectSeat+`s.vehicle = $1 AND s.seat = $2`, vehicle, key))
}

// SeatsIn yields every seat that a cluster has had, by vehicle.
func (r ClusterReader) SeatsIn(ctx context.Context, cluster int64) iter.Seq2[Seat, error] {
	return each(ctx, r.db, scanSeat, selectSeat+`s.cluster = $1 ORDER BY s.vehicle`, cluster)
}

// SeatsOf yields the seats that a vehicle has not left, in clusters that end after
// a time, the last to end first.
func (r ClusterReader) SeatsOf(ctx context.Context, vehicle uint32, after time.Time) iter.Seq2[Seat, error] {
	return each(ctx, r.db, scanSeat, selectSeat+`s.vehicle = $1 AND s.gone = 0 AND c.ends > $2 ORDER BY c.ends DESC, c.number DESC`,
		vehicle, after.UnixMilli())
}

// SeatsChanged yields the seats of the clusters saved since ClusterChanges was n.
func (r ClusterReader) SeatsChanged(ctx context.Context, n int64) iter.Seq2[Seat, error] {
	return each(ctx, r.db, scanSeat, selectSeat+`c.changed > $1`, n)
}

// SaveSeat stores a new or changed seat.
func (w ClusterTx) SaveSeat(ctx context.Context, s Seat) error {
	_, err := w.tx.exec(ctx, `
		INSERT INTO cluster_seats (seat, cluster, vehicle, admitted, founder, voted, gone) VALUES ($1, $2, $3, $4, $5, $6, $7)
		ON CONFLICT (seat) DO UPDATE SET founder = $5, voted = $6, gone = $7`,
		s.Key, s.Cluster, s.Vehicle, int64(s.Admitted), flag(s.Founder), flag(s.Voted), flag(s.Gone))
	return err
}

func scanDeal(r row) (d Deal, err error) {
	err = get(r, &d.Number, &d.From)
	return d, err
}

// DealsFor yields, in order, the deals of a seat's cluster from the one in force at
// a step on; and none if the seat is gone. It is one query, so a vehicle that races
// its own leaving cannot see the deal that shuts it out.
func (r ClusterReader) DealsFor(ctx context.Context, seat string, step uint64) iter.Seq2[Deal, error] {
	return each(ctx, r.db, scanDeal, `
		SELECT d.number, d.from_step FROM cluster_seats s JOIN cluster_deals d ON d.cluster = s.cluster
		WHERE s.seat = $1 AND s.gone = 0 AND NOT EXISTS (
			SELECT 1 FROM cluster_deals later
			WHERE later.cluster = d.cluster AND later.number > d.number AND (later.from_step <= $2 OR later.from_step = d.from_step))
		ORDER BY d.number`, seat, int64(step))
}

// LastDeal returns a formed cluster's latest deal.
func (r ClusterReader) LastDeal(ctx context.Context, cluster int64) (Deal, error) {
	return scanDeal(r.db.QueryRowContext(ctx, `SELECT number, from_step FROM cluster_deals WHERE cluster = $1 ORDER BY number DESC LIMIT 1`, cluster))
}

// AddDeal records a deal.
func (w ClusterTx) AddDeal(ctx context.Context, cluster int64, d Deal) error {
	return w.tx.insert(ctx, "cluster_deals", "cluster, number, from_step", []any{cluster, d.Number, int64(d.From)})
}

// ExpireClusters removes the clusters that ended before a time, and the audit lines
// about clusters that are not among the log's last keep lines.
func (w ClusterTx) ExpireClusters(ctx context.Context, before time.Time, keep int) error {
	if _, err := w.tx.exec(ctx, `DELETE FROM clusters WHERE ends < $1`, before.UnixMilli()); err != nil {
		return err
	}
	_, err := w.tx.exec(ctx, `DELETE FROM audit WHERE action = 'cluster' AND id <= (SELECT MAX(id) FROM audit) - $1`, keep)
	return err
}
