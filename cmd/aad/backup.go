package main

import (
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/cli"
)

func backupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "backup {FILE | DIRECTORY}",
		Short: "Copy the whole authority into a new file, even while it serves",
		Long:  "Copy the whole authority into a new file, even while it serves.\nIn a directory, the file is named for the time, as in aad-20270131T020000Z.bak.",
		Args:  cli.Args(1, 1),
	}
	asJSON := cli.JSONFlag(cmd)
	cmd.RunE = withAuthority(func(cmd *cobra.Command, s *authority.Service, args []string) error {
		path, err := datedPath(args[0], "aad", ".bak")
		if err != nil {
			return err
		}
		p := newProgress(cmd)
		err = s.Backup(cmd.Context(), path, p.rows)
		p.End()
		if err != nil {
			return err
		}
		info, err := os.Stat(path)
		if err != nil {
			return err
		}
		if *asJSON {
			return cli.PrintJSON(cmd.OutOrStdout(), struct {
				File  string `json:"file"`
				Bytes int64  `json:"bytes"`
			}{path, info.Size()})
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "Wrote %s (%d bytes). It holds the master key, unencrypted: guard it as you do the authority.\n", path, info.Size())
		return err
	})
	return cmd
}

func restoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore FILE",
		Short: "Recreate an authority from a backup, in a new or empty directory",
		Args:  cli.Args(1, 1),
	}
	database, asJSON := databaseFlag(cmd), cli.JSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if info, err := os.Stat(args[0]); err == nil && info.IsDir() {
			return fmt.Errorf("%s is a directory; name one of the backups in it, which `ls` lists with the latest last", args[0])
		}
		p := newProgress(cmd)
		taken, err := authority.Restore(cmd.Context(), dir(cmd), authority.Restoration{Backup: args[0], Database: database(), Operator: operator(), Progress: p.rows})
		p.End()
		if err != nil {
			return err
		}
		hint(cmd, "Before `aad run`, repeat every revocation and rejoin made since %s: the backup knows nothing of them.\n"+
			"Units that enrolled since then are refused, and must enrol again; the log names each key.", timeCell(taken))
		store := storeName(authority.Config{Database: database()})
		if *asJSON {
			return cli.PrintJSON(cmd.OutOrStdout(), struct {
				Dir   string    `json:"dir"`
				Store string    `json:"store"`
				Taken time.Time `json:"taken"`
			}{dir(cmd), store, taken})
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "Restored the backup of %s into %s (%s).\n", timeCell(taken), dir(cmd), store)
		return err
	}
	return cmd
}
