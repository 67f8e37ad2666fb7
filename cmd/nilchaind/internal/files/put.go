package files

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/progress"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/dealview"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	flagDuration      = "duration"
	flagMaxPrice      = "max-price"
	flagRenew         = "renew"
	flagName          = "name"
	flagIgnoreSpeed   = "ignore-speed"
	flagCommitLocally = "commit-locally"
)

func putCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "put FILE|DIR|-",
		Short: "Store a file or a folder",
		Long: `Store a file with 12 providers, or up to 32, any 8 of which can give it back. The CID
is printed once the deal is active. Stored data is public without --encrypt, so
keys are refused, and so is plain data under a name that has encrypted data.

A folder's small files share deals. Its CID restores all of it, and each file can
be fetched by its own. With --aggregator, one small file shares a deal with other
people's, and you get a receipt.

If put is interrupted, run it again: it resumes the same deal and pays once. Run
again with a longer --duration or more --slots, it extends or widens that deal.`,
		Example: `  nilchaind put photos.tar
  nilchaind put backup.db --duration 1y --max-price 50000000unil
  nilchaind put documents/ --encrypt --name documents --renew --skip-errors
  nilchaind put project/ --exclude .git --exclude '*.log' --dry-run
  nilchaind put will.pdf --slots 24
  nilchaind put website/ --record
  nilchaind put note.txt --aggregator https://pack.example.org
  tar c photos | nilchaind put - --output json`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return advise(runPut(cmd, args[0])) },
	}
	addTermFlags(cmd)
	cmd.Flags().Bool(flagRenew, false, "have the chain renew it from your renewal balance")
	cmd.Flags().String(flagName, "",
		"a label of yours to point at it; a folder then pays only for what has changed since")
	cmd.Flags().Bool(flagEncrypt, false, "encrypt it with age, to the identity of your key")
	cmd.Flags().StringSlice(flagRecipient, nil, "an age recipient who can decrypt it too; repeat for more")
	addGuardFlags(cmd)
	addScanFlags(cmd)
	cmd.Flags().Bool(flagDryRun, false, "show what would be stored, and its cost, and store nothing")
	addPlacementFlags(cmd)
	addAggregateFlags(cmd)
	cmd.Flags().Bool(flagIgnoreSpeed, false, "pay even if the link seems too slow to finish the upload")
	cmd.Flags().Bool(flagCommitLocally, false, "compute all commitments here, and ask the providers for none")
	addTimeoutFlag(cmd)
	connect.AddFlags(cmd)
	return cmd
}

func addTermFlags(cmd *cobra.Command) {
	cmd.Flags().String(flagDuration, "30d", "how long to store it, such as 12h, 30d or 1y")
	cmd.Flags().String(flagMaxPrice, "",
		"the most that the whole term may cost, such as 5000000unil (default: the present price)")
}

// termFlags reads --duration, and --max-price if it is set.
func termFlags(cmd *cobra.Command) (term time.Duration, limit *sdk.Coin, err error) {
	if term, err = connect.Duration(cmd, flagDuration); err != nil || !cmd.Flags().Changed(flagMaxPrice) {
		return term, nil, err
	}
	amount, err := connect.Amount(cmd, flagMaxPrice)
	if err != nil || amount.IsNil() {
		return 0, nil, cmp.Or(err, fmt.Errorf(`--%s: "" is not an amount`, flagMaxPrice))
	}
	return term, new(types.Coin(amount)), nil
}

// upload is one put.
type upload struct {
	cmd *cobra.Command
	session
	options client.PutOptions
	// sealer is nil for public data.
	sealer *sealer
	signer *chain.Signer
}

// putResult is the JSON of a file.
type putResult struct {
	dealview.Put
	naming
	Encrypted bool `json:"encrypted"`
}

type naming struct {
	// Name is ADDRESS/LABEL.
	Name string `json:"name,omitempty"`
}

func putOptions(cmd *cobra.Command) (options client.PutOptions, err error) {
	options = client.PutOptions{
		Avoid: avoidFlag(cmd), IgnoreSpeed: isSet(cmd, flagIgnoreSpeed), Renew: isSet(cmd, flagRenew),
		SkipErrors: isSet(cmd, flagSkipErrors),
	}
	if options.Term, options.MaxPrice, err = termFlags(cmd); err != nil {
		return options, err
	}
	if cmd.Flags().Changed(flagName) {
		label := connect.FlagText(cmd, flagName)
		if own, err := connect.Address(cmd); err == nil {
			label = strings.TrimPrefix(strings.TrimSpace(label), own+"/")
		}
		if options.Name, err = types.ParseLabel(label); err != nil {
			return options, fmt.Errorf("--%s: %w", flagName, err)
		}
	}
	options.Slots, err = connect.Slots(cmd)
	return options, err
}

func runPut(cmd *cobra.Command, path string) (err error) {
	u := &upload{cmd: cmd}
	if u.options, err = putOptions(cmd); err != nil {
		return err
	}
	info, err := os.Stat(path)
	isFolder := path != stdio && err == nil && info.IsDir()
	if err := checkAggregateFlags(cmd, isFolder); err != nil {
		return err
	}
	if err == nil && !isFolder || path == stdio {
		for _, flag := range []string{flagExclude, flagSkipErrors} {
			if cmd.Flags().Changed(flag) {
				return fmt.Errorf("--%s is for a folder, and %s is not one", flag, path)
			}
		}
	}
	if u.sealer, err = sealerOf(cmd); err != nil {
		return err
	}
	if u.session, err = dial(cmd); err != nil {
		return err
	}
	defer u.close()
	remote := cmd.Flags().Changed(flagAggregator)
	if !remote || u.options.Name != "" || isSet(cmd, flagRecord) {
		if u.signer, err = connect.Signer(cmd, u.node); err != nil {
			return err
		}
	}
	switch {
	case remote:
		return u.throughAggregator(path)
	case isFolder:
		return u.folder(path)
	default:
		return u.file(path)
	}
}

func (u *upload) file(path string) (err error) {
	in, err := openInput(u.cmd, path)
	if err != nil {
		return err
	}
	defer in.close()
	source, size, err := u.prepare(in)
	if err != nil {
		return err
	}
	if isSet(u.cmd, flagDryRun) {
		return u.rehearseFile(source, size)
	}
	stored, err := u.store(source, size)
	if err != nil {
		return err
	}
	if err := in.unchanged(); err != nil {
		return fmt.Errorf("%w; deal %d is active with the earlier content, as %s", err, stored.Deal.Id, stored.CID)
	}
	return u.report(stored)
}

// prepare returns the bytes that are to be stored for a file.
func (u *upload) prepare(in *input) (_ io.ReaderAt, size int64, err error) {
	if u.sealer == nil {
		if err := u.guardFile(in); err != nil {
			return nil, 0, err
		}
		u.options.Layout, err = builtLayout(u.cmd.Context(), in)
		return in, in.size(), err
	}
	// A term that the chain refuses is reported before a long read.
	if _, err := u.Quote(u.cmd.Context(), uint64(in.size()), u.options.Term); err != nil {
		return nil, 0, err
	}
	sealed, err := u.sealer.encrypt(u.cmd, in)
	if err != nil {
		return nil, 0, err
	}
	return sealed, sealed.Size(), nil
}

// store gives a source a deal of its own.
func (u *upload) store(source io.ReaderAt, size int64) (*client.Stored, error) {
	cmd, options := u.cmd, u.options
	quote, err := u.QuoteSlots(cmd.Context(), uint64(size), options.Term, options.Slots)
	if err != nil {
		return nil, err
	}
	tell(cmd, "Storing %s for %s costs %s, plus a deposit of %s that is returned at the end.",
		human.FormatSize(uint64(size)), human.FormatDuration(quote.Term), quote.Cost, quote.Deposit)
	connect.CollectOften()
	bar := progress.New(cmd, size)
	defer bar.Clear()
	options.Progress = func(stage client.Stage, done uint64) { bar.Show(string(stage), int64(done)) }
	return u.Put(cmd.Context(), u.signer, source, size, options)
}

// tellTerms says what became of the renewal and the name, given the deal that was stored last.
func (u *upload) tellTerms(last *client.Stored, renews bool) naming {
	if renews {
		if inv, err := u.Inventory(u.cmd.Context(), last.Deal.Owner); err == nil {
			tell(u.cmd, "The chain will renew it. %s", describeBalance(inv))
		}
	}
	if len(last.Retired) > 0 {
		tell(u.cmd, "It is renewed in place of the version before, which lasts to the end of its term.")
	}
	return u.tellName()
}

func (u *upload) tellName() (n naming) {
	if u.options.Name != "" {
		n.Name = u.signer.Address() + "/" + u.options.Name
		tell(u.cmd, "Its name is %s", n.Name)
	}
	return n
}

func tellFaults(cmd *cobra.Command, stored *client.Stored, prefix string) {
	for _, fault := range stored.Faults {
		tell(cmd, "Left for the network to repair: %s%s", prefix, fault)
	}
	for _, fault := range stored.Unhelpful {
		tell(cmd, "Computed the commitments here for %s%s", prefix, fault)
	}
}

func (u *upload) report(stored *client.Stored) error {
	cmd := u.cmd
	tellFaults(cmd, stored, "")
	deal := stored.Deal
	switch {
	case stored.Created && stored.Extended > 0:
		tell(cmd, "The upload used up %s of the term, and that has been paid for again.",
			count(stored.Extended, "epoch"))
	case stored.Extended > 0:
		tell(cmd, "You already had deal %d for this file. It has been extended by %s, "+
			"and only what it lacked was charged.", deal.Id, count(stored.Extended, "epoch"))
	case stored.Widened:
		tell(cmd, "You already had deal %d for this file, so only its new slots were charged.", deal.Id)
	case !stored.Created:
		tell(cmd, "You already had deal %d for this file, so nothing was charged.", deal.Id)
	}
	if !stored.Created && len(avoidFlag(cmd)) > 0 {
		tell(cmd, "--%s counts only for a new deal.", flagAvoid)
	}
	tell(cmd, "%s", survival(len(deal.Slots)))
	tell(cmd, "Deal %d is %s, with %s slots attested, and expires %s.",
		deal.Id, deal.Status.Word(), slotCount(deal), expiry(deal))
	named := u.tellTerms(stored, deal.Renews())
	if output.WantsJSON(cmd) {
		view := dealview.NewPut(deal, stored.Created, stored.Extended)
		return output.PrintJSON(cmd, putResult{view, named, u.sealer != nil})
	}
	_, err := fmt.Fprintln(cmd.OutOrStdout(), stored.CID)
	return err
}
