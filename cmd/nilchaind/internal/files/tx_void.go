package files

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/cosmos/cosmos-sdk/client/flags"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// voidDealGas covers the proof's bytes and its check, and ending the deal.
const voidDealGas = 5_000_000

func voidDealCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "void-deal DEAL_ID MDU BLOB",
		Short: "End a deal whose blob contradicts its root, and take half of the deposit",
		Long: `Prove that a deal's owner committed to a blob that does not have its blob root, so
that the deal can never be read. The deal ends, and half of its deposit goes to you.

The blob is fetched from the deal's providers, or rebuilt from parity, and checked
against its commitment. "get" prints this command when it meets such a blob.`,
		Example: "  nilchaind tx nilstore void-deal 7 0 13 --from alice",
		Args:    cobra.ExactArgs(3),
		RunE:    func(cmd *cobra.Command, args []string) error { return advise(runVoidDeal(cmd, args)) },
	}
	addTimeoutFlag(cmd)
	flags.AddTxFlagsToCmd(cmd)
	cmd.Flags().Bool("allow-private-endpoints", false, "contact providers at loopback and private addresses")
	return cmd
}

func runVoidDeal(cmd *cobra.Command, args []string) error {
	var numbers [3]uint64
	for i, name := range []string{"DEAL_ID", "MDU", "BLOB"} {
		var err error
		if numbers[i], err = strconv.ParseUint(strings.TrimSpace(args[i]), 10, 64); err != nil {
			return fmt.Errorf("%s is %.40q; it must be a whole number", name, args[i])
		}
	}
	if numbers[2] >= mdu.Blobs {
		return fmt.Errorf("BLOB is %d; it must be below %d", numbers[2], mdu.Blobs)
	}
	settings, err := signerSettings(cmd)
	if err != nil {
		return err
	}
	s, err := dial(cmd)
	if err != nil {
		return err
	}
	defer s.close()
	msg := &types.MsgVoidDeal{
		Sender: settings.FromAddress.String(),
		DealId: types.DealID(numbers[0]), Mdu: numbers[1], Blob: uint32(numbers[2]),
	}
	if msg.Proof, err = s.ProveMismatch(cmd.Context(), msg.DealId, msg.Mdu, int(msg.Blob)); err != nil {
		return fmt.Errorf("cannot void deal %d: %w", msg.DealId, err)
	}
	return send(cmd, settings, voidDealGas, 0, msg)
}
