package root

import (
	"slices"

	"github.com/spf13/cobra"
)

// groupCommands lists the commands that other packages supply. One that shares
// its name with a command of this package replaces it.
func groupCommands() []*cobra.Command {
	return slices.Concat[[]*cobra.Command]()
}

// nilstoreTxCommands lists the hand-written commands under "tx nilstore". Each
// replaces the generated command of its name.
func nilstoreTxCommands() []*cobra.Command {
	return nil
}
