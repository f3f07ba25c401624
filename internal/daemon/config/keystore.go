package config

import "github.com/v2vauth/obud/keystore"

// Sealers returns what unlocks the keystore.
func (c Config) Sealers() keystore.Sealers {
	return keystore.Sealers{Current: c.Key.Sealer(), Old: c.OldKey.Sealer()}
}
