package files

import (
	"cmp"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/internal/dealview"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	flagDuration = "duration"
	flagMaxPrice = "max-price"
)

func putCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "put FILE|DIR|-",
		Short: "Store a file or a folder",
		Long: `Store a file with 12 providers, or up to 32, any 8 of which can give it back. The CID
is printed once the deal is active. Stored data is public: encrypt what is secret.

A folder's small files share deals. Its CID restores all of it, and each file can
be fetched by its own. With --aggregator, one small file shares a deal with other
people's, and you get a receipt.

If put is interrupted, run it again: it resumes the same deal and pays once. Run
again with more --slots, it widens that deal.`,
		Example: `  nilchaind put photos.tar
  nilchaind put backup.db --duration 1y --max-price 50000000unil
  nilchaind put will.pdf --slots 24
  nilchaind put website/ --record
  nilchaind put note.txt --aggregator https://pack.example.org
  tar c photos | nilchaind put - --output json`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return advise(runPut(cmd, args[0])) },
	}
	addTermFlags(cmd)
	addPlacementFlags(cmd)
	addAggregateFlags(cmd)
	addTimeoutFlag(cmd)
	connect.AddFlags(cmd)
	return cmd
}

func addTermFlags(cmd *cobra.Command) {
	cmd.Flags().String(flagDuration, "30d", "how long to store it, such as 12h, 30d or 1y")
	cmd.Flags().String(flagMaxPrice, "", "the most that the whole term may cost, such as 5000000unil (default: the present price)")
}

// termFlags reads --duration, and --max-price if it is set.
func termFlags(cmd *cobra.Command) (term time.Duration, limit *sdk.Coin, err error) {
	if term, err = durationFlag(cmd, flagDuration); err != nil || !cmd.Flags().Changed(flagMaxPrice) {
		return term, nil, err
	}
	amount, err := connect.Amount(cmd, flagMaxPrice)
	if err != nil || amount.IsNil() {
		return 0, nil, cmp.Or(err, fmt.Errorf(`--%s: "" is not an amount`, flagMaxPrice))
	}
	return term, new(types.Coin(amount)), nil
}

func runPut(cmd *cobra.Command, path string) error {
	term, limit, err := termFlags(cmd)
	if err != nil {
		return err
	}
	options := client.PutOptions{Term: term, MaxPrice: limit, Avoid: avoidFlag(cmd)}
	if options.Slots, err = connect.Slots(cmd); err != nil {
		return err
	}
	info, err := os.Stat(path)
	isFolder := path != stdio && err == nil && info.IsDir()
	if err := checkAggregateFlags(cmd, isFolder); err != nil {
		return err
	}
	s, err := dial(cmd)
	if err != nil {
		return err
	}
	defer s.close()
	if cmd.Flags().Changed(flagAggregator) {
		return putThroughAggregator(cmd, s, path, options.Slots)
	}
	signer, err := connect.Signer(cmd, s.node)
	if err != nil {
		return err
	}
	if isFolder {
		return putFolder(cmd, s, signer, path, options)
	}
	return putFile(cmd, s, signer, path, options)
}

func putFile(cmd *cobra.Command, s session, signer *chain.Signer, path string, options client.PutOptions) error {
	in, err := openInput(cmd, path)
	if err != nil {
		return err
	}
	defer in.close()
	quote, err := s.QuoteSlots(cmd.Context(), uint64(in.size()), options.Term, options.Slots)
	if err != nil {
		return err
	}
	tell(cmd, "Storing %s for %s costs %s, plus a deposit of %s that is returned at the end.",
		human.FormatSize(uint64(in.size())), human.FormatDuration(quote.Term), quote.Cost, quote.Deposit)

	if options.Layout, err = builtLayout(cmd.Context(), in); err != nil {
		return err
	}
	connect.CollectOften()
	bar := newProgress(cmd, in.size())
	options.MaxPrice = cmp.Or(options.MaxPrice, &quote.Cost)
	options.Progress = func(stage client.Stage, done uint64) { bar.show(string(stage), int64(done)) }
	stored, err := s.Put(cmd.Context(), signer, in, in.size(), options)
	bar.clear()
	if err != nil {
		return err
	}
	if err := in.unchanged(); err != nil {
		return fmt.Errorf("%w; deal %d is active with the earlier content, as %s", err, stored.Deal.Id, stored.CID)
	}
	return reportPut(cmd, stored)
}

func reportPut(cmd *cobra.Command, stored *client.Stored) error {
	for _, fault := range stored.Faults {
		tell(cmd, "Left for the network to repair: %s", fault)
	}
	deal := stored.Deal
	if stored.Widened {
		tell(cmd, "You already had deal %d for this file, so only its new slots were charged.", deal.Id)
	} else if !stored.Created {
		tell(cmd, "You already had deal %d for this file, so nothing was charged. To lengthen it, see: nilchaind tx nilstore extend-deal", deal.Id)
	}
	if !stored.Created && len(avoidFlag(cmd)) > 0 {
		tell(cmd, "--%s counts only for a new deal.", flagAvoid)
	}
	tell(cmd, "%s", survival(len(deal.Slots)))
	tell(cmd, "Deal %d is %s, with %s slots attested, and expires %s.", deal.Id, deal.Status.Word(), slotCount(deal), expiry(deal))
	if connect.JSON(cmd) {
		return connect.PrintJSON(cmd, dealview.NewPut(stored))
	}
	_, err := fmt.Fprintln(cmd.OutOrStdout(), stored.CID)
	return err
}
