package doctor

import (
	"context"
	"path/filepath"
	"syscall"

	"github.com/v2vauth/obud/internal/daemon/keysource"
)

func (e *exam) encryption(context.Context) {
	if e.store == nil {
		e.say(Skipped, "there is no keystore that this user can read")
		return
	}
	state := e.store.Encryption()
	switch {
	case state.Locked != nil && e.daemonHasKey():
		e.say(Warning, "the daemon has the key, but this command cannot get it, and a restart may not: %v", state.Locked)
	case state.Locked != nil:
		e.say(Failed, "%v", state.Locked)
	case state.Converting && e.cfg.Key == nil:
		e.say(Warning, "the keystore is yet to be decrypted; restart the daemon, or stop it and run `obud keystore decrypt`")
	case state.Converting:
		e.say(Warning, "the keystore is not yet wholly encrypted under keystore_key; restart the daemon, or stop it and run `obud keystore encrypt`")
	case state.Kind == "":
		e.say(OK, "the keystore is not encrypted, so a copy of this card is a working unit; encryption.md says how to prevent that")
	default:
		e.say(OK, "the keystore is encrypted, and the %s gives its key; that stops a copied card, not a stolen board", state.Kind)
		plain, err := e.store.Unencrypted()
		if len(plain) > 0 {
			e.say(Failed, "%s is not encrypted; remove it", some(plain))
		} else if err != nil {
			e.say(Failed, "%v", err)
		}
	}
	if e.cfg.OldKey != nil && state.Locked == nil && !state.Converting {
		e.say(Warning, "old_keystore_key is no longer needed; remove that block")
	}
	if key := e.cfg.Key; key != nil && key.Kind == keysource.File {
		e.keyFile(key.Path)
	}
}

func (e *exam) daemonHasKey() bool {
	return e.status != nil && e.status.Keystore.Encrypted && !e.status.Keystore.Locked
}

func (e *exam) keyFile(path string) {
	var key, store syscall.Stat_t
	if syscall.Stat(path, &key) != nil || syscall.Stat(e.cfg.Keystore, &store) != nil {
		return
	}
	if key.Dev == store.Dev {
		e.say(Warning, "the key file %s is on the keystore's file system, so a copy of the card has both; use a TPM, or keep the file off the card", path)
	}
	if key.Mode&0o004 != 0 {
		e.say(Warning, "every user may read the key file; run `chmod o= %s`", quote(filepath.Clean(path)))
	}
}
