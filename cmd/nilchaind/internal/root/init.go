package root

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	cmtconfig "github.com/cometbft/cometbft/config"
	"github.com/cosmos/go-bip39"
	"github.com/spf13/cobra"

	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/flags"
	"github.com/cosmos/cosmos-sdk/client/input"
	"github.com/cosmos/cosmos-sdk/server"
	serverconfig "github.com/cosmos/cosmos-sdk/server/config"
	"github.com/cosmos/cosmos-sdk/x/genutil"
	genutiltypes "github.com/cosmos/cosmos-sdk/x/genutil/types"
	stakingtypes "github.com/cosmos/cosmos-sdk/x/staking/types"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/internal/atomicfile"
)

const defaultChainID = "nilchain-local"

type initializer struct {
	encoding           app.Encoding
	overwrite, restore bool
	initialHeight      int64
}

func initCommand(enc app.Encoding) *cobra.Command {
	in := &initializer{encoding: enc}
	cmd := &cobra.Command{
		Use:   "init MONIKER",
		Short: "Make a node's keys, settings and genesis",
		Long: "Make a node's keys, its settings and the genesis of a new chain under the home.\n" +
			"Keys and settings that are already there are kept.",
		Example: "  nilchaind init my-node --chain-id nilchain-1",
		Args:    cobra.ExactArgs(1),
		RunE:    in.run,
	}
	cmd.Flags().String(flags.FlagChainID, "", "name of the chain (default: that in client.toml, or "+defaultChainID+")")
	cmd.Flags().BoolVarP(&in.overwrite, "overwrite", "o", false, "replace an existing genesis")
	cmd.Flags().BoolVar(&in.restore, "recover", false,
		"derive the consensus key from a mnemonic, read from standard input")
	cmd.Flags().Int64Var(&in.initialHeight, flags.FlagInitHeight, 1, "height of the first block")
	return cmd
}

func (in *initializer) run(cmd *cobra.Command, args []string) error {
	cfg := server.GetServerContextFromCmd(cmd).Config
	moniker := strings.TrimSpace(args[0])
	if moniker == "" || len(moniker) > stakingtypes.MaxMonikerLength || strings.ContainsFunc(moniker, notInMoniker) {
		return fmt.Errorf(`the moniker must be 1 to %d printable ASCII characters, without " or \`,
			stakingtypes.MaxMonikerLength)
	}
	if exists(cfg.GenesisFile()) && !in.overwrite {
		return fmt.Errorf("%s already exists; --overwrite replaces it", cfg.GenesisFile())
	}
	genesis, err := in.genesis(cmp.Or(client.GetClientContextFromCmd(cmd).ChainID, defaultChainID))
	if err != nil {
		return err
	}
	mnemonic, err := in.readMnemonic(cmd, cfg)
	if err != nil {
		return err
	}

	if err := writeNodeConfig(cfg.RootDir, moniker); err != nil {
		return err
	}
	nodeID, _, err := genutil.InitializeNodeValidatorFilesFromMnemonic(cfg, mnemonic)
	if err != nil {
		return fmt.Errorf("make the node's keys: %w", err)
	}
	if err := writeClientSetting(cfg.RootDir, keyChainID, genesis.ChainID); err != nil {
		return err
	}
	// The genesis comes last, so that a run that failed can be repeated.
	encoded, err := json.MarshalIndent(genesis, "", "  ")
	if err != nil {
		return err
	}
	if err := atomicfile.Write(cfg.GenesisFile(), encoded, 0o644); err != nil {
		return err
	}
	return output.PrintJSON(cmd, map[string]string{
		"moniker": moniker, "chain_id": genesis.ChainID, "node_id": nodeID, "home": cfg.RootDir,
	})
}

// notInMoniker matches what CometBFT refuses in a moniker, or writes to
// config.toml without escaping.
func notInMoniker(r rune) bool { return r < ' ' || r > '~' || r == '"' || r == '\\' }

func (in *initializer) genesis(chainID string) (*genutiltypes.AppGenesis, error) {
	if in.initialHeight < 1 {
		return nil, errors.New("--initial-height must be at least 1")
	}
	genesis, err := app.NewGenesis(chainID, app.DefaultGenesis(in.encoding))
	if err != nil {
		return nil, err
	}
	genesis.InitialHeight = in.initialHeight
	return genesis, nil
}

func (in *initializer) readMnemonic(cmd *cobra.Command, cfg *cmtconfig.Config) (string, error) {
	if !in.restore {
		return "", nil
	}
	if exists(cfg.PrivValidatorKeyFile()) {
		return "", fmt.Errorf("--recover would replace the key in %s; move it away first", cfg.PrivValidatorKeyFile())
	}
	line, err := input.GetString("Enter the mnemonic", bufio.NewReader(cmd.InOrStdin()))
	if err != nil {
		return "", fmt.Errorf("read the mnemonic: %w", err)
	}
	mnemonic := strings.Join(strings.Fields(line), " ")
	if _, err := bip39.MnemonicToByteArray(mnemonic); err != nil {
		return "", errors.New("that is not a valid BIP-39 mnemonic")
	}
	return mnemonic, nil
}

// writeNodeConfig writes whichever of config.toml and app.toml is missing.
func writeNodeConfig(home, moniker string) error {
	for _, dir := range []string{"config", "data"} {
		if err := atomicfile.MkdirAll(filepath.Join(home, dir), 0o700); err != nil {
			return err
		}
	}
	if !exists(appConfigPath(home)) {
		serverconfig.WriteConfigFile(appConfigPath(home), app.DefaultAppConfig())
		if err := addHistoryMode(appConfigPath(home)); err != nil {
			return err
		}
	}
	if !exists(cometConfigPath(home)) {
		cmtconfig.WriteConfigFile(cometConfigPath(home), app.DefaultCometConfig())
	}
	return setTOML(cometConfigPath(home), "moniker", moniker)
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return !errors.Is(err, fs.ErrNotExist)
}
