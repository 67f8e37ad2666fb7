package aggregatecmd

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
)

func proveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "prove RECEIPT|-",
		Short: "Print a receipt with FRC-0058's standard inclusion proof",
		Long: `Check a receipt, and print it as JSON with the two Merkle paths that Filecoin's tools read: one to
the file's subtree and one to its index entry. Every command that takes a receipt takes this form too.
A file that was packed with --unaligned may have no such proof.`,
		Example: "  nilchaind aggregate prove packed/receipts/000000.json > proof.json",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			receipt, err := connect.Receipt(cmd, args[0])
			if err != nil {
				return err
			}
			text, err := receipt.StandardJSON()
			if err != nil {
				return err
			}
			size := aggregate.PaddedSize(receipt.DealCID.Size)
			if receipt.Layout.Entries(size) != (aggregate.Layout{}).Entries(size) {
				cmd.PrintErrln(
					"The aggregate's index is larger than FRC-0058's, so other verifiers may refuse this proof.")
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s\n", text)
			return err
		},
	}
	output.AddFlag(cmd) // The text is JSON too.
	return cmd
}
