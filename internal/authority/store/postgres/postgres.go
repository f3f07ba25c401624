// Package postgres registers the driver that store.PostgreSQL opens. It is apart
// from the store so that the vehicle's program does not link it.
package postgres

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
)

func init() { sql.Register("postgres", pgxDriver{stdlib.GetDefaultDriver()}) }

type pgxDriver struct{ driver.Driver }

func (pgxDriver) OpenConnector(address string) (driver.Connector, error) {
	config, err := pgx.ParseConfig(address)
	if err != nil { // whose text may hold the password
		return nil, errors.New("the database URL is not valid; write it as postgres://USER:PASSWORD@HOST:PORT/DATABASE, with punctuation in the password percent-encoded, and check any file that it names")
	}
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = 5 * time.Second
	}
	session := stdlib.OptionAfterConnect(func(ctx context.Context, conn *pgx.Conn) error {
		// A replica that freezes inside an Update must not hold the others up for
		// ever, and the server's defaults must not weaken what Update promises.
		_, err := conn.Exec(ctx, `
			SET idle_in_transaction_session_timeout = '30s';
			SET lock_timeout = '60s';
			SET default_transaction_isolation = 'read committed';
			SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'`)
		return err
	})
	return stdlib.GetConnector(*config, session), nil
}
