package root

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/cosmos/cosmos-sdk/client"
)

func configCommand() *cobra.Command {
	var keys strings.Builder
	for _, s := range settings {
		fmt.Fprintf(&keys, "\n  %-24s %s", s.key, s.about)
	}
	cmd := &cobra.Command{
		Use:   "config",
		Short: "Show or change the client's settings",
		Long:  "Show or change the settings in config/client.toml under the home:\n" + keys.String(),
	}
	cmd.AddCommand(
		configSubcommand("set KEY VALUE", "Change a setting", 2, runConfigSet),
		configSubcommand("get KEY", "Print a setting", 1, runConfigGet),
		configSubcommand("view", "Print all settings", 0, runConfigView),
	)
	return cmd
}

// configSubcommand also takes the word "client" first, by which other Cosmos
// chains choose the file.
func configSubcommand(
	use, short string, arity int, run func(cmd *cobra.Command, home string, args []string) error,
) *cobra.Command {
	trim := func(args []string) []string {
		if len(args) > 0 && args[0] == "client" {
			return args[1:]
		}
		return args
	}
	return &cobra.Command{
		Use:   use,
		Short: short,
		Args:  func(cmd *cobra.Command, args []string) error { return cobra.ExactArgs(arity)(cmd, trim(args)) },
		RunE: func(cmd *cobra.Command, args []string) error {
			return run(cmd, client.GetClientContextFromCmd(cmd).HomeDir, trim(args))
		},
	}
}

func findSetting(key string) (setting, error) {
	var keys []string
	for _, s := range settings {
		if s.key == key {
			return s, nil
		}
		keys = append(keys, s.key)
	}
	return setting{}, fmt.Errorf("%q is not one of the settings %s", key, strings.Join(keys, ", "))
}

func runConfigSet(_ *cobra.Command, home string, args []string) error {
	s, err := findSetting(args[0])
	if err != nil {
		return err
	}
	value, err := s.normalize(args[1])
	if err != nil {
		return fmt.Errorf("%s: %w", s.key, err)
	}
	return writeClientSetting(home, s.key, value)
}

func runConfigGet(cmd *cobra.Command, home string, args []string) error {
	s, err := findSetting(args[0])
	if err != nil {
		return err
	}
	values, err := readClientConfig(home, cmd.ErrOrStderr())
	if err != nil {
		return err
	}
	cmd.Println(cmp.Or(values[s.key], s.fallback))
	return nil
}

func runConfigView(cmd *cobra.Command, home string, _ []string) error {
	values, err := readClientConfig(home, cmd.ErrOrStderr())
	if err != nil {
		return err
	}
	for _, s := range settings {
		cmd.Printf("%s = %q\n", s.key, cmp.Or(values[s.key], s.fallback))
	}
	return nil
}
