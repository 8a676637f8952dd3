package main

import (
	"net"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

func addCompletion(root *cobra.Command) {
	root.InitDefaultCompletionCmd()
	completion, _, err := root.Find([]string{"completion"})
	if err != nil {
		return
	}
	completion.Short = "Print a completion script for a shell"
	completion.Example = "  source <(rmp completion bash)"
	for _, shell := range completion.Commands() {
		shell.Example = "  rmp completion " + shell.Name() + " > rmp." + shell.Name()
	}
}

// completeFlag has the shell offer these values for a flag.
func completeFlag(cmd *cobra.Command, name string, values ...string) {
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp)))
}

// completePaths has the shell offer paths only where a command's help asks for one.
func completePaths(cmd *cobra.Command) {
	cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) {
		if _, done := cmd.GetFlagCompletionFunc(flag.Name); !done {
			placeholder, _ := pflag.UnquoteUsage(flag)
			cobra.CheckErr(cmd.RegisterFlagCompletionFunc(flag.Name, cobra.FixedCompletions(nil, pathsFor(placeholder))))
		}
	})
	if cmd.ValidArgsFunction != nil {
		return
	}
	placeholders := strings.Fields(strings.Replace(cmd.Use, " -- ", " ", 1))[1:]
	cmd.ValidArgsFunction = func(_ *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
		switch {
		case len(args) < len(placeholders):
			return nil, pathsFor(placeholders[len(args)])
		case strings.HasSuffix(cmd.Use, "..."):
			return nil, cobra.ShellCompDirectiveDefault
		}
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
}

func pathsFor(placeholder string) cobra.ShellCompDirective {
	switch strings.Trim(placeholder, "[].") {
	case "FILE", "CMD":
		return cobra.ShellCompDirectiveDefault
	case "DIR":
		return cobra.ShellCompDirectiveFilterDirs
	}
	return cobra.ShellCompDirectiveNoFileComp
}

func completeInterfaces(*cobra.Command, []string, string) (names []string, _ cobra.ShellCompDirective) {
	interfaces, _ := net.Interfaces() // on an error, nothing is offered
	for _, i := range interfaces {
		names = append(names, i.Name)
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}
