package root

import (
	"cmp"
	"regexp"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/cosmos/cosmos-sdk/client/flags"
	"github.com/cosmos/cosmos-sdk/version"

	"github.com/nilchain/nilchain/app"
)

// pseudoVersion ends in the commit, of which "go install" records nothing else.
var pseudoVersion = regexp.MustCompile(`\d{14}-([0-9a-f]{12})$`)

// identify names the program to the SDK. A binary built without the Makefile
// takes its version from what the Go tool recorded.
func identify() {
	version.Name, version.AppName = app.Name, "nilchaind"
	if info, ok := debug.ReadBuildInfo(); ok {
		version.Version = cmp.Or(version.Version, info.Main.Version)
		for _, setting := range info.Settings {
			switch setting.Key {
			case "vcs.revision":
				version.Commit = cmp.Or(version.Commit, setting.Value)
			case "-tags":
				version.BuildTags = setting.Value
			}
		}
		if match := pseudoVersion.FindStringSubmatch(info.Main.Version); match != nil {
			version.Commit = cmp.Or(version.Commit, match[1])
		}
	}
}

func versionCommand() *cobra.Command {
	cmd := version.NewVersionCommand()
	cmd.Short = "Print the version and the commit"
	printLong := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		long := cmd.Flag("long").Value
		if long.String() == "false" && cmd.Flag(flags.FlagOutput).Value.String() != flags.OutputFormatJSON {
			cmd.Printf("%s (commit %s)\n", version.Version, cmp.Or(version.Commit, "unknown"))
			return nil
		}
		if err := long.Set("true"); err != nil {
			return err
		}
		return printLong(cmd, args)
	}
	return cmd
}
