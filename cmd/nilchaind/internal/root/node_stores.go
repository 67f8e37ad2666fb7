package root

import (
	"fmt"
	"path/filepath"

	dbm "github.com/cosmos/cosmos-db"
	"github.com/spf13/cobra"

	"github.com/cosmos/cosmos-sdk/server"

	runner "github.com/nilchain/nilchain/app/node"
)

// The SDK has both of the commands below, but its own can open a pebble database only in a binary
// that was built with a tag. See package cometdb.

func (n *node) rollbackCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rollback",
		Short: "Undo a stopped node's last block",
		Long: `Take a stopped node's state back by one block, such as after it has computed a wrong
app hash. The node keeps the block, and runs it again when it starts. With --hard the
block is deleted too, and the command can be repeated to go further back.`,
		Args: cobra.NoArgs,
	}
	hard := cmd.Flags().Bool("hard", false, "delete the last block as well as its state")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		settings := server.GetServerContextFromCmd(cmd)
		a, err := n.openStopped(settings)
		if err != nil {
			return err
		}
		height, appHash, err := runner.RollBack(settings.Config, *hard)
		if err != nil {
			return fmt.Errorf("roll CometBFT's state back: %w", err)
		}
		if err := a.RollBack(height); err != nil {
			return fmt.Errorf("roll the application back to height %d: %w", height, err)
		}
		cmd.Printf("Rolled back state to height %d and hash %X\n", height, appHash)
		return nil
	}
	return cmd
}

func (n *node) bootstrapCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "bootstrap-state",
		Short: "Fetch CometBFT's state for a restored snapshot, through a light client",
		Args:  cobra.NoArgs,
	}
	height := cmd.Flags().Uint64("height", 0, "height of the state to fetch; by default that of the application")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		settings := server.GetServerContextFromCmd(cmd)
		if *height == 0 {
			a, err := n.openStopped(settings)
			if err != nil {
				return err
			}
			*height = uint64(a.LastBlockHeight())
		}
		return runner.Bootstrap(cmd.Context(), settings.Config, genesisOf(settings.Config), *height)
	}
	return cmd
}

// openStopped opens the application of a node that is not running. It is closed when the command ends.
func (n *node) openStopped(settings *server.Context) (closeOnce, error) {
	db, err := dbm.NewDB("application", server.GetAppDBBackend(settings.Viper),
		filepath.Join(settings.Config.RootDir, "data"))
	if err != nil {
		return closeOnce{}, err
	}
	a, _ := n.lendApp(n.logger, db, nil, settings.Viper).(closeOnce)
	return a, nil
}
