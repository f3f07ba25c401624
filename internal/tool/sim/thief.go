package sim

import (
	"github.com/v2vauth/obud/internal/forge"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/pseudonym"
)

// CopyCards reads some vehicles' keystores, as a thief would, and pools their keys
// for the period that holds a tick.
func CopyCards(at pseudonym.Tick, vehicles ...*Vehicle) (*forge.Coalition, error) {
	var cards []*pseudonym.Credential
	for _, v := range vehicles {
		store, err := keystore.OpenReadOnly(v.Keystore)
		if err != nil {
			return nil, err
		}
		defer store.Close()
		unit, err := store.Unit()
		if err != nil {
			return nil, err
		}
		card, err := unit.Credential(v.fleet.Params.PeriodOf(at))
		if err != nil {
			return nil, err
		}
		cards = append(cards, card)
	}
	return forge.Open(cards...)
}
