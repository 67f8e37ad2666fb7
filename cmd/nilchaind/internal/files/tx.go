package files

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	sdkclient "github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/flags"
	"github.com/cosmos/cosmos-sdk/client/tx"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const flagEpochs = "epochs"

// Gas limits for transactions that are generated without a simulation, for which
// the SDK's default is too low.
const (
	createDealGas = 1_500_000
	gasPerAvoided = 10_000
	commitMDUGas  = 250_000
	gasPerRoot    = 6_000
)

// TxCommands returns create-deal, commit-mdu, void-deal and fund-reads, which go under "tx nilstore".
func TxCommands() []*cobra.Command {
	return []*cobra.Command{createDealCommand(), commitMDUCommand(), voidDealCommand(), fundReadsCommand()}
}

func createDealCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "create-deal FILE",
		Short: "Pay for a file's deal (the first step of put)",
		Long: `Lock the payment for a file, and have the chain assign its providers. The deal
is then pending: "ls" shows its id, "commit-mdu" is the next step, and
"put FILE" does whatever remains.

Given both --epochs and --max-price, --generate-only needs no node.`,
		Example: `  nilchaind tx nilstore create-deal photos.tar --duration 90d --from alice
  nilchaind tx nilstore create-deal photos.tar --epochs 720 --max-price 2000000unil \
    --from nil1... --generate-only > create.json`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return runCreateDeal(cmd, args[0]) },
	}
	addTermFlags(cmd)
	addPlacementFlags(cmd)
	cmd.Flags().Uint64(flagEpochs, 0, "the term in epochs, in place of --duration")
	cmd.MarkFlagsMutuallyExclusive(flagEpochs, flagDuration)
	flags.AddTxFlagsToCmd(cmd)
	return cmd
}

func runCreateDeal(cmd *cobra.Command, path string) error {
	term, limit, err := termFlags(cmd)
	if err != nil {
		return err
	}
	epochs, err := cmd.Flags().GetUint64(flagEpochs)
	if err != nil {
		return err
	}
	slots, err := connect.Slots(cmd)
	if err != nil {
		return err
	}
	avoid, err := (&types.ProviderList{Providers: avoidFlag(cmd)}).Parse()
	if err != nil {
		return err
	}
	settings, err := signerSettings(cmd)
	if err != nil {
		return err
	}
	in, err := openInput(cmd, path)
	if err != nil {
		return err
	}
	defer in.close()
	hasPins := false
	if epochs == 0 || limit == nil {
		if settings.Offline {
			return fmt.Errorf("--%s needs --%s and --%s, since only a node knows the length and price of an epoch",
				flags.FlagOffline, flagEpochs, flagMaxPrice)
		}
		response, err := types.NewQueryClient(settings).Params(cmd.Context(), &types.QueryParamsRequest{})
		if err != nil {
			return err
		}
		if !cmd.Flags().Changed(flagEpochs) {
			epochs = response.Params.EpochsFor(term)
		}
		offer, err := response.Params.Offer(uint64(in.size()), epochs, slots)
		if err != nil {
			return err
		}
		price := types.Coin(offer.Cost)
		tell(cmd, "A term of %s costs %s, plus a deposit of %s that is returned at the end.",
			count(epochs, "epoch"), price, types.Coin(offer.Refundable))
		limit, hasPins = cmp.Or(limit, &price), response.StateFormat > 0
	}
	cid, err := client.Sum(cmd.Context(), in, in.size())
	if err != nil {
		return err
	}
	msg := &types.MsgCreateDeal{
		Owner: settings.FromAddress.String(), Cid: cid.String(), Epochs: epochs, MaxPrice: *limit,
	}
	if hasPins {
		// Where no node was asked, the chain infers this pin, and put confirms it.
		msg.Pin = &types.PinRef{Cid: msg.Cid}
	}
	if slots > mdu.Slots {
		msg.Slots = uint32(slots)
	}
	if len(avoid) > 0 {
		msg.Avoid = &types.ProviderList{Providers: avoid}
	}
	return send(cmd, settings, createDealGas*uint64(slots)/mdu.Slots+gasPerAvoided*uint64(len(avoid)), 0, msg)
}

func signerSettings(cmd *cobra.Command) (sdkclient.Context, error) {
	settings, err := sdkclient.GetClientTxContext(cmd)
	if err == nil && settings.FromAddress.Empty() {
		err = connect.ErrNoKey
	}
	return settings, err
}

// send prints or broadcasts a command's transaction, after a number of earlier ones.
func send(cmd *cobra.Command, settings sdkclient.Context, gas, earlier uint64, msgs ...sdk.Msg) error {
	factory, err := tx.NewFactoryCLI(settings, cmd.Flags())
	if err != nil {
		return err
	}
	if cmd.Flag(flags.FlagGas).Value.String() == "" {
		factory = factory.WithGas(gas)
	}
	if cmd.Flags().Changed(flags.FlagSequence) {
		factory = factory.WithSequence(factory.Sequence() + earlier)
	}
	return tx.GenerateOrBroadcastTxWithFactory(settings, factory, msgs...)
}
