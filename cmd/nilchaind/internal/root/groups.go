package root

import (
	"slices"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/aggregatecmd"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/aggregatorcmd"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/dacmd"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/devnetcmd"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/files"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/gatewaycmd"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/offline"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/providercmd"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/s3cmd"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/store"
)

// groupCommands lists the commands that other packages supply. One that shares
// its name with a command of this package replaces it.
func groupCommands() []*cobra.Command {
	return slices.Concat(
		files.Commands(),
		offline.Commands(),
		aggregatecmd.Commands(),
		aggregatorcmd.Commands(),
		gatewaycmd.Commands(),
		s3cmd.Commands(),
		providercmd.Commands(),
		dacmd.Commands(),
		store.Commands(),
		devnetcmd.Commands(),
	)
}

// nilstoreTxCommands lists the hand-written commands under "tx nilstore". Each
// replaces the generated command of its name.
func nilstoreTxCommands() []*cobra.Command {
	return files.TxCommands()
}
