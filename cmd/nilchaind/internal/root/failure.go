package root

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"runtime"
	"strings"

	"github.com/spf13/cobra"

	"github.com/cosmos/cosmos-sdk/client"

	"github.com/nilchain/nilchain/internal/human"
)

// annotationMenu marks a command that only leads to others.
const annotationMenu = "menu"

// recovering turns into an error the panics by which the SDK reports bad flags
// and files. A runtime error is a bug, and keeps its stack trace.
func recovering(run func() error) (err error) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case runtime.Error:
			panic(cause)
		default:
			err = fmt.Errorf("%v", cause)
		}
	}()
	return run()
}

// noise matches what gRPC and the SDK add to an error that says nothing of its
// cause: status codes, places in source code and gas figures.
var noise = regexp.MustCompile(`rpc error: code = \w+ desc = |failed to execute message; message index: 0: ` +
	`| ?\[[^\[\]\s]+\.go:\d+\]| [Ww]ith gas (wanted: '\d+' and gas )?used: '\d+' ?|: unknown request$`)

// describe returns an error as one line that is safe to print.
func describe(err error) string {
	if errors.Is(err, context.Canceled) && err.Error() == context.Canceled.Error() {
		return "interrupted"
	}
	text := noise.ReplaceAllString(err.Error(), "")
	text = strings.Replace(text, "post failed: ", "cannot reach the node: ", 1)
	return human.CleanText(strings.TrimSpace(text))
}

// makeStrict has unknown subcommands fail, where cobra would print help and
// succeed, and adds the usage line to complaints about arguments.
func makeStrict(cmd *cobra.Command) {
	for _, sub := range cmd.Commands() {
		makeStrict(sub)
	}
	if cmd.HasSubCommands() &&
		(!cmd.Runnable() || reflect.ValueOf(cmd.RunE).Pointer() == reflect.ValueOf(client.ValidateCmd).Pointer()) {
		cmd.Annotations = map[string]string{annotationMenu: "true"}
		cmd.Args, cmd.RunE = cobra.ArbitraryArgs, runMenu
		// The flags are those of the subcommand that the user meant.
		cmd.DisableFlagParsing, cmd.FParseErrWhitelist.UnknownFlags = false, true
		return
	}
	if check := cmd.Args; check != nil {
		cmd.Args = func(cmd *cobra.Command, args []string) error {
			if err := check(cmd, args); err != nil {
				return fmt.Errorf("%w (usage: %s)", err, cmd.UseLine())
			}
			return nil
		}
	}
}

func runMenu(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return cmd.Help()
	}
	return unknownCommand(cmd, args[0])
}

func unknownCommand(parent *cobra.Command, name string) error {
	parent.SuggestionsMinimumDistance = 2
	advice := fmt.Sprintf("see '%s --help'", parent.CommandPath())
	if near := parent.SuggestionsFor(name); len(near) > 0 {
		advice = "did you mean " + strings.Join(near, " or ") + "?"
	}
	return fmt.Errorf("unknown command %q for %q; %s", name, parent.CommandPath(), advice)
}
