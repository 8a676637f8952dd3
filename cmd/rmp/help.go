package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// sharedAnnotation marks the flags of every command that reaches a group.
const sharedAnnotation = "shared"

// printUsage lists a command's own few flags apart from the many that it shares.
func printUsage(cmd *cobra.Command) error {
	var text strings.Builder
	section := func(title, body string) {
		if body = strings.TrimRight(body, "\n"); body != "" {
			fmt.Fprintf(&text, "%s:\n%s\n\n", title, body)
		}
	}
	if cmd.HasAvailableSubCommands() {
		section("Usage", "  "+cmd.CommandPath()+" COMMAND")
		section("Examples", cmd.Example)
		section("Available Commands", commandList(cmd))
		fmt.Fprintf(&text, "'%s COMMAND --help' has each one's flags, and an example.", cmd.CommandPath())
	} else {
		own, shared := flagLists(cmd)
		section("Usage", "  "+cmd.UseLine())
		section("Aliases", strings.TrimRight("  "+strings.Join(cmd.Aliases, ", "), " "))
		section("Examples", cmd.Example)
		section("Flags", own)
		section("Flags to reach the group (also from the environment: --key-file is RMP_KEY_FILE)", shared)
	}
	_, err := fmt.Fprintln(cmd.OutOrStderr(), strings.TrimSpace(text.String()))
	return err
}

func commandList(cmd *cobra.Command) string {
	var list strings.Builder
	for _, sub := range cmd.Commands() {
		if !sub.Hidden {
			fmt.Fprintf(&list, "  %-*s %s\n", sub.NamePadding(), sub.Name(), sub.Short)
		}
	}
	return list.String()
}

func flagLists(cmd *cobra.Command) (own, shared string) {
	var ownFlags, sharedFlags pflag.FlagSet
	file := func(flag *pflag.Flag) {
		if _, ok := flag.Annotations[sharedAnnotation]; ok {
			sharedFlags.AddFlag(flag)
		} else if flag.Name != "help" {
			ownFlags.AddFlag(flag)
		}
	}
	cmd.LocalFlags().VisitAll(file)
	cmd.InheritedFlags().SortFlags = false
	cmd.InheritedFlags().VisitAll(file)
	return ownFlags.FlagUsages(), sharedFlags.FlagUsages()
}
