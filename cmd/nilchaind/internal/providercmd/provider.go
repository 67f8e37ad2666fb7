// Package providercmd has the commands that set up, run and describe a storage provider.
package providercmd

import (
	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/workercmd"
	"github.com/nilchain/nilchain/offchain/provider"
)

// Commands returns the provider command.
func Commands() []*cobra.Command {
	cmd := &cobra.Command{Use: provider.Name, Short: "Store others' data for pay"}
	cmd.AddCommand(initCommand(), statusCommand(), diskCommand(), workercmd.Start(&cobra.Command{
		Short:   "Run the provider until it is interrupted",
		Long:    "Take and serve shards, prove each epoch, repair, and free the disk.",
		Example: "  nilchaind provider start --listen 0.0.0.0:26680 --log-format json",
	}, provider.Settings(), provider.Run))
	cmd.AddCommand(workercmd.Refuse(provider.Settings(),
		`The provider answers 451 for each deal that has such a CID, or a file with it, and hands its slot
over. That costs it the slash for the slot, but no jail.`))
	return []*cobra.Command{cmd}
}
