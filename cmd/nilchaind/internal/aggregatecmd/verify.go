package aggregatecmd

import (
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/cosmos/cosmos-sdk/client/flags"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// verdict is what has been checked of a receipt. A failed check is an error.
type verdict struct {
	CID     piece.CID `json:"cid"`
	DealID  uint64    `json:"deal_id"`
	DealCID piece.CID `json:"deal_cid"`
	// Offset is padded.
	Offset       uint64 `json:"offset"`
	FileChecked  bool   `json:"file_checked"`
	ChainChecked bool   `json:"chain_checked"`
}

func (v verdict) String() string {
	lines := []string{fmt.Sprintf("%s is in aggregate %s at offset %d.", v.CID, v.DealCID, v.Offset)}
	if v.FileChecked {
		lines = append(lines, "The file has that CID.")
	}
	switch {
	case v.ChainChecked:
		lines = append(lines, fmt.Sprintf("Deal %d is active and holds that aggregate.", v.DealID))
	case v.DealID == 0:
		lines = append(lines, "The receipt names no deal, so it does not show that the aggregate is stored.")
	default:
		lines = append(lines, fmt.Sprintf("Not checked: that deal %d is active and holds that aggregate.", v.DealID))
	}
	return strings.Join(lines, "\n")
}

func verifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify RECEIPT|-",
		Short: "Check a receipt's proof that a file is in an aggregate, and its deal on chain",
		Long: `Check a receipt's proof that a file is in an aggregate, and its deal on chain. The proof may be
the compact one, or FRC-0058's two paths as "aggregate prove" prints them.`,
		Example: "  nilchaind aggregate verify receipt.json --file photo.jpg",
		Args:    cobra.ExactArgs(1),
	}
	file := cmd.Flags().String("file", "", "Also check that the receipt is for this file")
	skipChain := cmd.Flags().Bool("offline", false, "Check the proof alone, and ask no node about the deal")
	cmd.Flags().String(flags.FlagNode, "",
		"A node's RPC address, or several with commas between (default: node in client.toml)")
	format := output.AddFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		receipt, err := connect.Receipt(cmd, args[0])
		if err != nil {
			return err
		}
		segment, err := receipt.Verify()
		if err != nil {
			return err
		}
		result := verdict{CID: receipt.CID, DealID: receipt.DealID, DealCID: receipt.DealCID, Offset: segment.Offset}
		if cmd.Flags().Changed("file") {
			if err := checkFile(*file, receipt); err != nil {
				return err
			}
			result.FileChecked = true
		}
		if !*skipChain && receipt.DealID != 0 {
			if err := checkDeal(cmd, receipt); err != nil {
				return err
			}
			result.ChainChecked = true
		}
		return format.Print(cmd.OutOrStdout(), result)
	}
	return cmd
}

func checkDeal(cmd *cobra.Command, receipt folder.Receipt) error {
	node, err := connect.Client(cmd)
	if err != nil {
		return fmt.Errorf("%w (--offline checks the proof alone)", err)
	}
	defer node.Close()
	_, err = client.New(node, client.Config{}).CheckReceipt(cmd.Context(), receipt)
	return err
}

func checkFile(path string, receipt folder.Receipt) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	cid, err := piece.Sum(file)
	if err != nil {
		return err
	}
	if cid != receipt.CID {
		return fmt.Errorf("%s has the CID %s, and the receipt is for %s", path, cid, receipt.CID)
	}
	return nil
}
