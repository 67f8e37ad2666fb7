package root

import (
	"fmt"

	cmtconfig "github.com/cometbft/cometbft/config"
	"github.com/spf13/cobra"

	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/server"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/historycmd"
	"github.com/nilchain/nilchain/internal/atomicfile"
	"github.com/nilchain/nilchain/internal/textfile"
)

// keyHistoryMode is a key of app.toml and a flag of start.
const keyHistoryMode = "history-mode"

// addHistoryMode puts the setting at the top of a new app.toml.
func addHistoryMode(path string) error {
	text, err := textfile.Read(path)
	if err != nil {
		return err
	}
	return atomicfile.Write(path,
		fmt.Appendf(nil, `# rolling: delete old states, and old blocks once providers hold them.
# archive: keep every block and state.
%s = %q

%s`, keyHistoryMode, app.Rolling, text), 0o644)
}

// forRestore implements historycmd.NodeFunc.
func (n *node) forRestore(cmd *cobra.Command) (*cmtconfig.Config, historycmd.AppFunc, error) {
	if err := n.configure(cmd, client.GetClientContextFromCmd(cmd).HomeDir); err != nil {
		return nil, nil, err
	}
	settings := server.GetServerContextFromCmd(cmd)
	// Snapshots and pruning would run in the background, and could outlive the databases.
	settings.Viper.Set(server.FlagStateSyncSnapshotInterval, 0)
	settings.Viper.Set(server.FlagIAVLSyncPruning, true)
	return settings.Config, func(migrateHeight int64) (servertypes.ABCI, error) {
		settings.Viper.Set(keyMigrateHeight, migrateHeight)
		return n.openStopped(settings)
	}, nil
}
