package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/cli"
	"github.com/v2vauth/obud/internal/daemon/config"
	"github.com/v2vauth/obud/keystore"
)

func keystoreCommand() *cobra.Command {
	group := cli.Group("keystore", "Encrypt the keystore, so that a copy of the card is useless",
		convertCommand("encrypt", "Encrypt the keystore under the configuration's keystore_key, or change its key",
			"Does now what the daemon would do at its next start. To change the key, name the present block old_keystore_key\n"+
				"and add the new one as keystore_key. If it is cut off, repeat it.", true),
		convertCommand("decrypt", "Store the keystore without encryption again",
			"First rename the configuration's keystore_key block to old_keystore_key. This then does now what the daemon\n"+
				"would do at its next start. If it is cut off, repeat it.", false),
		keystoreStatusCommand(), setAsideCommand())
	group.Long = "The keystore can be encrypted under a key that a TPM seals, or that a file or a command supplies: see\n" +
		"keystore_key in encryption.md. That stops a copied card, not a stolen board."
	return group
}

// onKeystore returns a command that works on the keystore that --config names.
func onKeystore(use, short, long string, run func(cmd *cobra.Command, cfg config.Config) error) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Long: long, Args: cli.Args(0, 0)}
	named := configFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		cfg, err := loadOrDefault(*named)
		if err != nil {
			return err
		}
		return run(cmd, cfg)
	}
	return cmd
}

func openStopped(cfg config.Config) (*keystore.Store, error) {
	store, err := keystore.Open(cfg.Keystore)
	if errors.Is(err, keystore.ErrLocked) {
		return nil, fmt.Errorf("a daemon is using %s; stop it first, with `systemctl stop obud`", cfg.Keystore)
	}
	return store, err
}

func convertCommand(use, short, long string, encrypt bool) *cobra.Command {
	return onKeystore(use, short, long, func(cmd *cobra.Command, cfg config.Config) error {
		switch {
		case encrypt && cfg.Key == nil:
			return errors.New("the configuration names no key; add `keystore_key \"tpm\" {}`, or a \"file\" or \"command\" block: see encryption.md")
		case !encrypt && cfg.Key != nil:
			return errors.New("the daemon would encrypt the keystore again; first rename the configuration's keystore_key block to old_keystore_key")
		}
		store, err := openStopped(cfg)
		if err != nil {
			return err
		}
		defer store.Close()
		if err := store.Unlock(cmd.Context(), cfg.Sealers()); err != nil {
			return err
		}
		before, progress := store.Encryption(), cli.NewProgress(cmd.ErrOrStderr())
		err = store.Convert(cmd.Context(), func(done, total int) { progress.Show("%d of %d files", done, total) })
		progress.End()
		if err != nil {
			return fmt.Errorf("%w; nothing is lost, and repeating this carries on", err)
		}
		out := cmd.OutOrStdout()
		if encrypt {
			fmt.Fprintf(out, "%s is encrypted, and its key comes from the %s. That stops a copied card, not a stolen board.\n", cfg.Keystore, cfg.Key.Kind)
		} else {
			fmt.Fprintf(out, "%s is not encrypted.\n", cfg.Keystore)
		}
		if _, err := store.Unit(); err == nil && encrypt && before.Kind == "" {
			fmt.Fprintln(out, "Earlier copies of the card, and the flash memory itself, may still hold its keys. To end those, revoke and rejoin the vehicle.")
		}
		if cfg.OldKey != nil {
			fmt.Fprintln(out, "Remove the old_keystore_key block from the configuration.")
		}
		return nil
	})
}

// keystoreReport is the output of `obud keystore status --json`.
type keystoreReport struct {
	Path        string `json:"path"`
	Encrypted   bool   `json:"encrypted"`
	Key         string `json:"key,omitempty"`
	Converting  bool   `json:"converting"`
	Unencrypted int    `json:"unencrypted_files"`
	Problem     string `json:"problem,omitempty"`
}

func keystoreStatusCommand() *cobra.Command {
	var asJSON *bool
	cmd := onKeystore("status", "Say whether the keystore is encrypted, and try its key",
		"Changes nothing, and works whether or not the daemon runs. It exits with 1 if the key is not available.",
		func(cmd *cobra.Command, cfg config.Config) error {
			r, locked, err := examineKeystore(cmd.Context(), cfg)
			out := cmd.OutOrStdout()
			switch {
			case err != nil:
				return err
			case *asJSON:
				return errors.Join(cli.PrintJSON(out, r), locked)
			case locked != nil:
				return locked
			case r.Encrypted:
				fmt.Fprintf(out, "%s is encrypted, and the %s gives its key. Files that are not encrypted: %d.\n", r.Path, r.Key, r.Unencrypted)
			default:
				fmt.Fprintf(out, "%s is not encrypted.\n", r.Path)
			}
			if r.Converting {
				fmt.Fprintln(out, "It is not yet as the configuration asks. The daemon converts it when it starts.")
			}
			return nil
		})
	asJSON = cli.JSONFlag(cmd)
	return cmd
}

func examineKeystore(ctx context.Context, cfg config.Config) (r keystoreReport, locked, err error) {
	store, err := keystore.OpenReadOnly(cfg.Keystore)
	if err != nil {
		return r, nil, err
	}
	if locked = store.Unlock(ctx, cfg.Sealers()); locked != nil {
		r.Problem = locked.Error()
	}
	e := store.Encryption()
	plain, err := store.Unencrypted()
	r.Path, r.Encrypted, r.Key, r.Converting, r.Unencrypted = cfg.Keystore, e.Kind != "" || errors.Is(locked, keystore.ErrEncrypted), e.Kind, e.Converting, len(plain)
	return r, locked, err
}

func setAsideCommand() *cobra.Command {
	return onKeystore("set-aside", "Empty a keystore whose key is lost, erasing nothing",
		"Moves the files into a directory inside the keystore, so that the unit can be enrolled again. Moving them back\n"+
			"undoes it. It refuses a keystore that still opens.",
		func(cmd *cobra.Command, cfg config.Config) error {
			if _, err := os.Stat(cfg.Keystore); err != nil {
				return fmt.Errorf("there is nothing to set aside: %w", err)
			}
			store, err := openStopped(cfg)
			if err != nil {
				return err
			}
			defer store.Close()
			if err := store.Unlock(cmd.Context(), cfg.Sealers()); err == nil {
				return fmt.Errorf("%s opens, so there is no need; to enrol it anew, use `obud enroll --replace -`", cfg.Keystore)
			} else if !errors.Is(err, keystore.ErrEncrypted) || cmd.Context().Err() != nil {
				return err
			}
			aside, err := store.SetAside()
			if err == nil {
				fmt.Fprintf(cmd.OutOrStdout(), "The files are in %s. Remove that once you are sure that the key is gone.\n"+
					"At the authority, run `aad vehicle revoke NAME` and `aad vehicle rejoin NAME`. Then run `obud enroll -` here.\n", aside)
			}
			return err
		})
}

func describeKeystore(k client.KeystoreStatus) string {
	switch {
	case k.Locked:
		return "encrypted, and waiting for its key"
	case k.Converting:
		return "not yet encrypted or decrypted as the configuration asks"
	case k.Encrypted:
		return "encrypted, with its key from the " + k.Key
	}
	return "not encrypted"
}
