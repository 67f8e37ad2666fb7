package files

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/internal/atomicfile"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/internal/staging"
	"github.com/nilchain/nilchain/internal/textfile"
	"github.com/nilchain/nilchain/offchain/aggregator"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/dealview"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	flagAggregator = "aggregator"
	flagToken      = "aggregator-token"
	flagReceipt    = "receipt"
	envToken       = "NILCHAIN_AGGREGATOR_TOKEN"
)

type receiptResult struct {
	dealview.Packed
	naming
	Receipt  string `json:"receipt"`
	Recorded bool   `json:"recorded"`
}

func addAggregateFlags(cmd *cobra.Command) {
	f := cmd.Flags()
	f.Bool(flagRecord, false,
		"also record on chain where each file of a folder, or the file sent to an aggregator, lies")
	f.String(flagAggregator, "",
		"the URL of an aggregator, which packs a small file with others' and pays for the deal")
	f.String(flagToken, "", "its access token (default: $"+envToken+", or as in client.toml)")
	f.String(flagReceipt, "", "where to save its receipt (default: receipts/CID.json in the home)")
}

// checkAggregateFlags refuses flags that would have no effect.
func checkAggregateFlags(cmd *cobra.Command, isFolder bool) error {
	given, remote := cmd.Flags().Changed, cmd.Flags().Changed(flagAggregator)
	switch {
	case remote && isFolder:
		return fmt.Errorf("--%s takes one small file; a folder is packed without one", flagAggregator)
	case remote && (given(flagDuration) || given(flagMaxPrice)):
		return fmt.Errorf("--%s and --%s do not go with --%s, which chooses the term and pays",
			flagDuration, flagMaxPrice, flagAggregator)
	case remote && isSet(cmd, flagDryRun):
		return fmt.Errorf("--%s does not go with --%s, which pays for the file", flagDryRun, flagAggregator)
	case remote && given(flagAvoid):
		return fmt.Errorf("--%s does not go with --%s, whose deal is shared", flagAvoid, flagAggregator)
	case !remote && (given(flagToken) || given(flagReceipt)):
		return fmt.Errorf("--%s and --%s need --%s", flagToken, flagReceipt, flagAggregator)
	case !remote && isSet(cmd, flagEncrypt) && isSet(cmd, flagRecord):
		return fmt.Errorf("--%s would show where each file lies, which --%s hides", flagRecord, flagEncrypt)
	case !remote && !isFolder && isSet(cmd, flagRecord):
		return fmt.Errorf("--%s is for a folder or --%s; a file's own deal is on chain already",
			flagRecord, flagAggregator)
	}
	return nil
}

func (u *upload) throughAggregator(path string) error {
	cmd, s := u.cmd, u.session
	remote, err := remoteAggregator(cmd)
	if err != nil {
		return err
	}
	remote.Slots, remote.Renew = u.options.Slots, u.options.Renew
	var name types.Name
	if u.options.Name != "" {
		if name, err = s.Name(cmd.Context(), u.signer.Address(), u.options.Name); err != nil {
			return err
		}
	}
	data, err := u.readSmallFile(path)
	if err != nil {
		return err
	}
	receipt, deal, err := remote.Store(cmd.Context(), s.Client, data)
	if errors.Is(err, aggregator.ErrUnauthorised) {
		return fmt.Errorf("%w; pass --%s, or set %s", err, flagToken, envToken)
	} else if err != nil {
		return err
	}
	result := receiptResult{Packed: dealview.NewPacked(receipt.CID, deal), Recorded: isSet(cmd, flagRecord)}
	if result.Receipt, err = saveReceipt(cmd, receipt); err != nil {
		return fmt.Errorf("the file is in deal %d, but put must be run again to save its receipt: %w", deal.Id, err)
	}
	tell(cmd, "%s", survival(len(deal.Slots)))
	tell(cmd, "The file is in deal %d, which expires %s. Its receipt is checked, and saved as %s",
		deal.Id, expiry(deal), result.Receipt)
	if result.Recorded {
		if _, err := s.RecordReceipt(cmd.Context(), u.signer, receipt); err != nil {
			return fmt.Errorf("the file is stored, but not recorded on chain: %w", err)
		}
	}
	if name.Label != "" {
		target := client.Ref{CID: receipt.CID.Name(), Holder: new(receipt.DealCID.Name())}
		change, err := s.MoveName(cmd.Context(), u.signer, name, target)
		if err != nil {
			return fmt.Errorf("the file is stored, but the name was not set: %w", err)
		}
		tellPrevious(cmd, name.Cid, change)
	}
	result.naming = u.tellName()
	if output.WantsJSON(cmd) {
		return output.PrintJSON(cmd, result)
	}
	_, err = fmt.Fprintln(cmd.OutOrStdout(), receipt.CID)
	return err
}

func remoteAggregator(cmd *cobra.Command) (aggregator.Remote, error) {
	url, err := aggregator.ParseURL(cmd.Flag(flagAggregator).Value.String())
	if err != nil {
		return aggregator.Remote{}, fmt.Errorf("--%s: %w", flagAggregator, err)
	}
	token := cmp.Or(cmd.Flag(flagToken).Value.String(), os.Getenv(envToken), savedToken(cmd, url))
	return aggregator.Remote{URL: url, Token: strings.TrimSpace(token), Waiting: func(problem string) {
		if problem == "" {
			tell(cmd, "The aggregator has the file. Waiting for its deal; if interrupted, run this again.")
		} else {
			tell(cmd, "The aggregator has the file, but says: %s", problem)
		}
	}}, nil
}

// savedToken returns the token in client.toml only for the aggregator named there.
func savedToken(cmd *cobra.Command, url string) string {
	var saved struct {
		URL   string `toml:"aggregator"`
		Token string `toml:"aggregator-token"`
	}
	// The root command has already refused a file that does not parse.
	text, _ := textfile.Read(filepath.Join(connect.Home(cmd), "config", "client.toml"))
	_ = toml.Unmarshal(text, &saved)
	if known, _ := aggregator.ParseURL(saved.URL); known != url {
		return ""
	}
	return saved.Token
}

func (u *upload) readSmallFile(path string) ([]byte, error) {
	in, err := openInput(u.cmd, path)
	if err != nil {
		return nil, err
	}
	defer in.close()
	if in.size() > aggregator.MaxFileSize {
		return nil, fmt.Errorf("%s has %s, and no aggregator takes more than %s; leave --%s out",
			in.name, human.FormatSize(uint64(in.size())), human.FormatSize(aggregator.MaxFileSize), flagAggregator)
	}
	if u.sealer == nil {
		if err := u.guardFile(in); err != nil {
			return nil, err
		}
		return io.ReadAll(io.NewSectionReader(in, 0, in.size()))
	}
	sealed, err := u.sealer.encrypt(u.cmd, in)
	if err != nil {
		return nil, err
	}
	return io.ReadAll(io.NewSectionReader(sealed, 0, sealed.Size()))
}

func saveReceipt(cmd *cobra.Command, receipt folder.Receipt) (path string, err error) {
	if path = cmd.Flag(flagReceipt).Value.String(); path == "" {
		path = filepath.Join(connect.Home(cmd), "receipts", receipt.CID.String()+".json")
		if err := atomicfile.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			return "", err
		}
	}
	text, err := json.MarshalIndent(receipt, "", "  ")
	if err != nil {
		return "", err
	}
	return path, staging.Write(path, append(text, '\n'))
}

// builtLayout returns the extensions of a file made by "aggregate build", which
// its bytes do not state, from the aggregate.json beside it that has its CID.
func builtLayout(ctx context.Context, in *input) (aggregate.Layout, error) {
	if (aggregate.Layout{}).Validate(piece.CID{Size: uint64(in.size())}) != nil {
		return aggregate.Layout{}, nil
	}
	var built struct {
		CID    piece.CID        `json:"cid"`
		Layout aggregate.Layout `json:"layout"`
	}
	text, _ := os.ReadFile(filepath.Join(filepath.Dir(in.name), "aggregate.json"))
	extended := json.Unmarshal(text, &built) == nil && built.Layout != (aggregate.Layout{})
	if !extended || built.CID.Size != uint64(in.size()) {
		return aggregate.Layout{}, nil
	}
	if cid, err := client.Sum(ctx, in, in.size()); err != nil || cid != built.CID {
		return aggregate.Layout{}, err
	}
	return built.Layout, nil
}
