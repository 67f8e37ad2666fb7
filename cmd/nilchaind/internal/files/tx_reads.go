package files

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/spf13/cobra"

	"cosmossdk.io/math"

	sdkclient "github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/flags"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/internal/atomicfile"
	"github.com/nilchain/nilchain/offchain/reads"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	flagOwner, flagDeposit = "owner", "deposit"
	// usualDeposit is the most that a key gets unasked, in unil. It gives all the credit that providers allow
	// by default.
	usualDeposit = 3_200_000
	fundReadsGas = 300_000
)

func fundReadsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "fund-reads AMOUNT",
		Short: "Add to the balance from which get pays providers",
		Long: `Pay into your reading balance. From then on get, audit and the other commands
that read pay providers from it, with the key in ` + reads.KeyFile + ` in the home.
The first use makes that key, and locks a deposit for it.

"withdraw-reads" brings back both the balance and the deposit.`,
		Example: `  nilchaind tx nilstore fund-reads 1000000unil
  nilchaind tx nilstore fund-reads 1000000unil --owner nil1...`,
		Args: cobra.ExactArgs(1),
		RunE: runFundReads,
	}
	cmd.Flags().String(flagOwner, "", "whose balance to fund, if not your own; no key is made then")
	cmd.Flags().String(flagDeposit, "",
		"the key's deposit, by which providers give credit (default: AMOUNT, but at most 3200000unil)")
	flags.AddTxFlagsToCmd(cmd)
	return cmd
}

func runFundReads(cmd *cobra.Command, args []string) error {
	amount, err := connect.ParseAmount(args[0])
	if err != nil {
		return err
	}
	deposit, err := connect.Amount(cmd, flagDeposit)
	if err != nil {
		return err
	}
	if deposit.IsNil() {
		deposit = math.MinInt(amount, math.NewInt(usualDeposit))
	}
	if most := math.NewInt(types.MaxReadingAmount); amount.IsZero() || amount.GT(most) || deposit.GT(most) {
		return errors.New("the amount must be more than zero, and neither it nor the deposit can be over 2^62")
	}
	settings, err := signerSettings(cmd)
	if err != nil {
		return err
	}
	sender := settings.FromAddress.String()
	if owner := connect.FlagText(cmd, flagOwner); owner != "" {
		msg := &types.MsgFundReads{Sender: sender, Owner: owner, Amount: types.Coin(amount)}
		return send(cmd, settings, fundReadsGas, 0, msg)
	}
	order, err := readingOrder(cmd, settings)
	if err != nil {
		return err
	}
	msgs := order.Messages(amount.Uint64(), deposit.Uint64())
	if len(msgs) > 1 {
		tell(cmd, "The reading key has a deposit of at least %s, which withdraw-reads returns.", types.Coin(deposit))
	}
	return send(cmd, settings, fundReadsGas, 0, msgs...)
}

// readingOrder is for the home's key, which it makes if there is none. That is on disk before any money rests on it.
func readingOrder(cmd *cobra.Command, settings sdkclient.Context) (order reads.Order, err error) {
	path, owner := filepath.Join(connect.Home(cmd), reads.KeyFile), settings.FromAddress.String()
	order.Key, err = reads.LoadKey(path)
	if errors.Is(err, fs.ErrNotExist) {
		if err = atomicfile.MkdirAll(filepath.Dir(path), 0o700); err == nil {
			order.Key = reads.NewKey(owner)
			err = order.Key.Save(path)
		}
		return order, err
	}
	switch {
	case err != nil || settings.Offline && order.Key.Owner == owner:
		return order, err
	case order.Key.Owner != owner:
		return order, fmt.Errorf("this home reads at the cost of %s; fund that with --%s, or move %s away",
			order.Key.Owner, flagOwner, path)
	}
	found, err := types.NewQueryClient(settings).Reads(cmd.Context(), &types.QueryReadsRequest{Owner: owner})
	for _, key := range found.GetKeys() {
		if bytes.Equal(key.PublicKey, order.Key.Public()) && !key.Expired(found.Epoch) {
			order.Terms = key
		}
	}
	return order, err
}
