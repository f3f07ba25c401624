package inspect

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/pseudonym"
)

// maxPeriods bounds the prepared keys in memory, however a capture's times jump.
const maxPeriods = 16

// A Unit is what a vehicle verifies with.
type Unit struct {
	keystore  *keystore.Unit
	blacklist *pseudonym.Blacklist
}

// OpenUnit reads a keystore, which a daemon may be using, and changes nothing.
func OpenUnit(ctx context.Context, path string, sealers keystore.Sealers) (*Unit, error) {
	store, err := keystore.OpenReadOnly(path)
	if err == nil {
		err = store.Unlock(ctx, sealers)
	}
	if err != nil {
		return nil, err
	}
	u := new(Unit)
	if u.keystore, err = store.Unit(); err != nil {
		return nil, err
	}
	// A record vanishes when the daemon has just written the list anew.
	for range 3 {
		if err = u.readBlacklist(); !errors.Is(err, fs.ErrNotExist) {
			break
		}
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read the unit's blacklist: %w; the daemon fetches it again when it starts", err)
	}
	return u, nil
}

func (u *Unit) readBlacklist() error {
	params := u.keystore.Identity.Params()
	u.blacklist = pseudonym.NewBlacklist(params)
	records, err := u.keystore.Blacklist.List()
	if err != nil {
		return err
	}
	for _, n := range records {
		var delta uplink.Blacklist
		record, err := u.keystore.Blacklist.Read(n)
		if err == nil {
			err = delta.UnmarshalBinary(record)
		}
		if err != nil {
			return err
		}
		for _, encoded := range delta.Entries {
			entry, err := params.ParseEntry(encoded)
			if err == nil {
				_, err = u.blacklist.Add(entry)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// keyring prepares each period's keys when a frame first needs them.
func (u *Unit) keyring(warn func(string)) pseudonym.Keyring {
	type prepared struct {
		keys    *pseudonym.Keys
		revoked *pseudonym.Index
	}
	periods := map[pseudonym.Period]prepared{}
	return func(n pseudonym.Period) (*pseudonym.Keys, *pseudonym.Index) {
		p, ok := periods[n]
		if ok {
			return p.keys, p.revoked
		}
		credential, err := u.keystore.Credential(n)
		if err == nil {
			p.keys, err = pseudonym.NewKeys(credential)
			p.revoked = u.blacklist.Index(n)
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			warn(err.Error())
		}
		if len(periods) == maxPeriods {
			clear(periods)
		}
		periods[n] = p
		return p.keys, p.revoked
	}
}
