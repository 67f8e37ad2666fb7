package files

import (
	"bufio"
	"fmt"
	"io"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const flagDryRun = "dry-run"

// dryResult is what a put would do.
type dryResult struct {
	DryRun    bool      `json:"dry_run"`
	CID       piece.CID `json:"cid"`
	Encrypted bool      `json:"encrypted"`
	// Size is that of the file, or of a folder's files.
	Size uint64 `json:"size"`
	// NewDeals and MDUs count what would be uploaded.
	NewDeals int          `json:"new_deals"`
	MDUs     uint64       `json:"mdus"`
	Cost     sdk.Coin     `json:"cost"`
	Deposit  sdk.Coin     `json:"deposit"`
	Files    []fileResult `json:"files,omitzero"`
	*omissions
}

func (u *upload) rehearseFile(source io.ReaderAt, size int64) error {
	cid, err := client.Sum(u.cmd.Context(), source, size)
	if err != nil {
		return err
	}
	plan := &folder.Plan{CID: cid, Deals: []folder.Deal{folder.FileDeal(cid, source)}}
	return u.rehearse(plan, dryResult{Size: cid.Size})
}

func (u *upload) rehearseFolder(tree *folder.Tree, left omissions) error {
	plan, err := u.planner()(u.cmd.Context(), u.signer.Address(), tree, u.options)
	if err != nil {
		return err
	}
	result := dryResult{Files: listFiles(tree.Entries()), omissions: &left}
	result.Size = sizeOf(result.Files)
	if err := u.rehearse(plan, result); err != nil {
		return err
	}
	return left.verdict(u.cmd)
}

// rehearse prices a plan, and prints what it would store.
func (u *upload) rehearse(plan *folder.Plan, result dryResult) error {
	cmd := u.cmd
	quote, err := u.QuoteFolder(cmd.Context(), u.signer.Address(), plan, u.options)
	if err != nil {
		return err
	}
	result.DryRun, result.CID, result.Encrypted = true, plan.CID, u.sealer != nil
	result.NewDeals, result.MDUs, result.Cost, result.Deposit = quote.Deals, quote.MDUs, quote.Cost, quote.Deposit
	if output.WantsJSON(cmd) {
		err = output.PrintJSON(cmd, result)
	} else {
		out := bufio.NewWriter(cmd.OutOrStdout())
		for _, file := range result.Files {
			fmt.Fprintf(out, "%12d  %s\n", file.Size, printable(file.Path))
		}
		err = out.Flush()
	}
	tell(cmd, "Nothing was stored. Keeping %s as %s for %s would take %s and cost %s, "+
		"plus deposits of %s that are returned at the end.", human.FormatSize(result.Size), plan.CID,
		human.FormatDuration(quote.Term), count(quote.Deals, "new deal"), quote.Cost, quote.Deposit)
	return err
}
