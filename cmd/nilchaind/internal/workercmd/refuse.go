package workercmd

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/cosmos/cosmos-sdk/client/flags"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/internal/worker/refusal"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// refuser is the settings of a worker that takes a list of refusals.
type refuser interface {
	worker.Config
	RefusalsIn(home string) string
}

type refused struct {
	List  string `json:"list"`
	Added int    `json:"added"`
}

// Refuse returns a worker's "refuse". The effect is what the worker does about a CID on its list.
func Refuse[C refuser](settings worker.Settings[C], effect string) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "refuse CID...",
		Short: "Stop storing and serving some content",
		Long: fmt.Sprintf(`Add CIDs to the list that the setting refusals names, which is %s in the home
by default. It counts at once, also for a worker that is running. To undo it, delete the line.

%s`, refusal.DefaultFile, effect),
		Example: "  nilchaind " + settings.Name + " refuse bafkzcib...",
		Args:    cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			names := make([]piece.Name, len(args))
			for i, text := range args {
				var err error
				if names[i], err = piece.ParseName(text); err != nil {
					return err
				}
			}
			home := connect.Home(cmd)
			// A list in the wrong home would refuse nothing, and nobody would know.
			if _, err := os.Stat(worker.KeyPath(home, settings.Name)); err != nil {
				return fmt.Errorf("%s is not the home of a %s; give that with --home", home, settings.Name)
			}
			config, err := settings.Load(home, nil)
			if err != nil {
				return err
			}
			done := refused{List: config.RefusalsIn(home)}
			if done.Added, err = refusal.Add(done.List, names); err != nil {
				return err
			}
			if output.WantsJSON(cmd) {
				return output.PrintJSON(cmd, done)
			}
			cmd.Printf("Added %d to %s.\n", done.Added, done.List)
			return nil
		},
	}
	cmd.Flags().StringP(flags.FlagOutput, "o", flags.OutputFormatText, "text or json")
	return cmd
}
