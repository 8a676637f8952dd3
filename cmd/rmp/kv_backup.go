package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/rmp/rmp/replicated"
)

func kvBackupCommand(flags *storeFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "backup GROUP [FILE]",
		Short: "Save the store as it was at one revision, and print that",
		Long: `Save every object as it was at one revision, while writes go on. FILE is replaced only
by a whole backup. Without FILE, or with -, the backup goes to stdout.`,
		Example: `  rmp kv backup shop shop.backup
  rmp kv backup shop | gzip > shop.backup.gz`,
		Args: arguments("GROUP", "[FILE]"),
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		toStdout := len(args) == 1 || args[1] == "-"
		if toStdout && isTerminal(os.Stdout) {
			return usageErrorf("a backup is not text: give FILE, or redirect stdout")
		}
		var revision uint64
		backUp := func(w io.Writer) error {
			return flags.withStore(cmd.Context(), args[0], func(s *storeSession) (err error) {
				revision, err = s.Backup(s.ctx, untimed{session: s, writer: w})
				return err
			})
		}
		if toStdout {
			return backUp(os.Stdout)
		}
		err := replaceFile(args[1], backUp)
		return flags.printRevision(revision, err)
	}
	return cmd
}

// replaceFile leaves either the old file or the whole of the new one, which only its owner can read.
func replaceFile(path string, write func(io.Writer) error) error {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file; use - and redirect stdout", path)
	}
	file, err := os.CreateTemp(filepath.Dir(path), ".rmp-backup-*")
	if err != nil {
		return fmt.Errorf("write %s: %w", path, err)
	}
	defer os.Remove(file.Name())
	if err := errors.Join(write(file), file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return err
	}
	if dir, err := os.Open(filepath.Dir(path)); err == nil {
		defer dir.Close()
		_ = dir.Sync() // not every system can
	}
	return nil
}

func kvRestoreCommand(flags *storeFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore GROUP [FILE]",
		Short: "Load a backup, all at once, and print the new revision",
		Long: `Make a backup's objects the store's, all at once or not at all. Without FILE, or with -,
the backup is stdin. Revisions and fences go on from above any that the old group gave.

After a majority of nodes is lost for good: stop the rest, start new nodes with empty
--data directories, restore, and only then let clients back.`,
		Example: `  rmp kv restore shop shop.backup
  gunzip < shop.backup.gz | rmp kv restore shop --replace`,
		Args: arguments("GROUP", "[FILE]"),
	}
	var opts replicated.RestoreOptions
	cmd.Flags().BoolVar(&opts.Replace, "replace", false, "remove the objects that the store has")
	cmd.Flags().Uint64Var(&opts.MinRevision, "min-revision", 0, "go on from at least revision `R`, if this machine's clock may be wrong")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		file := os.Stdin
		if len(args) > 1 && args[1] != "-" {
			if file, err = os.Open(args[1]); err != nil {
				return err
			}
			defer file.Close()
		} else if isTerminal(file) {
			return usageErrorf("give FILE, or redirect stdin")
		}
		err = flags.withStore(cmd.Context(), args[0], func(s *storeSession) error {
			return flags.printRevision(interruptibly(cmd.Context(), func() (uint64, error) {
				return s.Restore(s.ctx, untimed{session: s, reader: file}, opts)
			}))
		})
		if errors.Is(err, replicated.ErrNotEmpty) {
			return fmt.Errorf("%w; --replace removes what it has", err)
		}
		return err
	}
	return cmd
}
