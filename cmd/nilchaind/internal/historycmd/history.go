// Package historycmd has the commands that archive the chain's blocks and read them back.
package historycmd

import (
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	cmtconfig "github.com/cometbft/cometbft/config"
	cmtjson "github.com/cometbft/cometbft/libs/json"
	"github.com/spf13/cobra"
	"golang.org/x/time/rate"

	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/flags"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/history"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const progressInterval = 2 * time.Second

// NodeFunc reads the settings of the node in a command's home, and returns a function that opens
// its application for the rest of the run.
type NodeFunc func(*cobra.Command) (*cmtconfig.Config, AppFunc, error)

// AppFunc opens an application, which migrates an old state in the block given.
type AppFunc func(migrateHeight int64) (servertypes.ABCI, error)

// Commands returns the history and archiver commands.
func Commands(node NodeFunc) []*cobra.Command {
	cmd := &cobra.Command{Use: "history", Short: "Read old blocks from providers, or rebuild a node from them"}
	cmd.AddCommand(getCommand(), restoreCommand(node))
	return []*cobra.Command{cmd, archiverCommand()}
}

func getCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "get HEIGHT",
		Short: "Print an archived block",
		Long: `Print a block, read from providers and verified against its history segment's commitment.
Any half of the segment's pieces is enough. With --output json, the whole block is included.`,
		Example: "  nilchaind history get 1200 --output json",
		Args:    cobra.ExactArgs(1),
		RunE:    runGet,
	}
	connect.AddQueryFlags(cmd)
	return cmd
}

func runGet(cmd *cobra.Command, args []string) error {
	height, err := strconv.ParseInt(strings.NewReplacer(",", "", "_", "").Replace(strings.TrimSpace(args[0])), 10, 64)
	if err != nil || height < 1 {
		return fmt.Errorf("the height %.64q must be a whole number from 1", args[0])
	}
	node, err := connect.Client(cmd)
	if err != nil {
		return err
	}
	defer node.Close()
	reader, err := newReader(cmd, node)
	if err != nil {
		return err
	}
	defer reader.Close()
	block, err := reader.Block(cmd.Context(), height)
	if err != nil {
		return advise(err)
	}
	if !output.WantsJSON(cmd) {
		cmd.Printf("height:       %d\nhash:         %s\nchain:        %s\ntime:         %s\nproposer:     %s\n"+
			"app hash:     %s\ntransactions: %d\n",
			block.Height, block.Hash(), human.CleanText(block.ChainID), block.Time.Format(time.RFC3339Nano),
			block.ProposerAddress, block.AppHash, len(block.Txs))
		for _, tx := range block.Txs {
			cmd.Printf("  %X  %d bytes\n", tx.Hash(), len(tx))
		}
		return nil
	}
	whole, err := cmtjson.Marshal(block)
	if err != nil {
		return err
	}
	return output.PrintJSON(cmd, struct {
		Height int64           `json:"height"`
		Hash   string          `json:"hash"`
		Block  json.RawMessage `json:"block"`
	}{block.Height, block.Hash().String(), whole})
}

func restoreCommand(node NodeFunc) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore",
		Short: "Rebuild a stopped node from providers",
		Long: `Bring the node in the home up to the last archived block, with blocks read from providers.

The home needs "init" and the chain's config/genesis.json. --node names any running node of the
chain, which says where the pieces are; each block is checked against its validators' signatures.
A run that is interrupted goes on where it stopped, and so does a node that has fallen behind
the blocks that its peers keep. On a chain that has changed its state format, earlier releases
must restore the earlier blocks first; the command says how.`,
		Example: "  nilchaind init my-node --chain-id nilchain-1\n  cp genesis.json ~/.nilchain/config/\n" +
			"  nilchaind history restore --node https://rpc.example.org\n  nilchaind start",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return runRestore(cmd, node) },
	}
	connect.AddQueryFlags(cmd)
	return cmd
}

func runRestore(cmd *cobra.Command, findNode NodeFunc) (err error) {
	config, openApp, err := findNode(cmd)
	if err != nil {
		return err
	}
	// The genesis says which chain this is; init may have put another in client.toml.
	address := nodeAddress(cmd, client.GetClientContextFromCmd(cmd))
	remote, err := chain.Dial(cmd.Context(), address)
	if err != nil {
		return fmt.Errorf("%w; --node must name a running node of the chain", err)
	}
	defer remote.Close()
	live, err := history.LiveBlocks(address)
	if err != nil {
		return err
	}
	archive, err := remote.Nilstore().History(cmd.Context(), &types.QueryHistoryRequest{})
	if err != nil {
		return err
	}
	node, err := history.OpenNode(config, remote.ChainID(), func() (servertypes.ABCI, error) {
		return openAfter(archive, openApp)
	})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, node.Close()) }()

	reader, err := newReader(cmd, remote)
	if err != nil {
		return err
	}
	defer reader.Close()
	report := rate.Sometimes{Interval: progressInterval}
	done, err := reader.Restore(cmd.Context(), node, live, func(height int64) {
		report.Do(func() { cmd.PrintErrf("Restored block %d\n", height) })
	})
	if err != nil {
		return advise(err)
	}
	if output.WantsJSON(cmd) {
		return output.PrintJSON(cmd, done)
	}
	cmd.Printf("Applied %d blocks. The node is at height %d, with app hash %s.\n"+
		"Start it with peers, and it fetches the rest from them.\n",
		done.Blocks, done.Height, done.AppHash)
	return nil
}

// openAfter refuses an application that has blocks of an earlier format still to run, and names the next step.
func openAfter(archive *types.QueryHistoryResponse, openApp AppFunc) (servertypes.ABCI, error) {
	application, err := openApp(archive.Format3Height)
	if err != nil {
		return nil, err
	}
	info, err := application.Info(&abci.RequestInfo{})
	if err != nil {
		return application, err
	}
	// These are the first blocks after formats 1 and 2. They are equal if the chain left both at once.
	for i, end := range []int64{archive.MigrationHeight, archive.Format3Height} {
		if info.LastBlockHeight+1 < end {
			return application, fmt.Errorf("the node is at block %d, and only a release with state format %d can run "+
				"the blocks before %d: run this command with that release and NILCHAIN_HALT_HEIGHT=%[3]d in the "+
				"environment, and once it has stopped there, again with this one", info.LastBlockHeight, i+1, end)
		}
	}
	return application, nil
}

func nodeAddress(cmd *cobra.Command, settings client.Context) string {
	if address, _ := cmd.Flags().GetString(flags.FlagNode); address != "" {
		return address
	}
	return settings.NodeURI
}

func advise(err error) error {
	if errors.Is(err, history.ErrPrivateAddress) {
		return fmt.Errorf("%w; on a closed network, pass --allow-private-endpoints", err)
	}
	return err
}

// newReader pays with the home's reading key, if it has one.
func newReader(cmd *cobra.Command, node *chain.Client) (*history.Reader, error) {
	wallet, err := connect.Wallet(cmd, node)
	if err != nil {
		return nil, err
	}
	options := history.Options{AllowPrivate: connect.AllowPrivate(cmd), Wallet: wallet}
	return history.NewReader(node.Nilstore(), options), nil
}
