package dacmd

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/secrets"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/altda"
	"github.com/nilchain/nilchain/offchain/availability"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const stdio = "-"

func submitCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "submit FILE|-",
		Short: "Make a payload of up to 64 MiB available, and print its root",
		Long: `Send a payload to the backers, pay its fee and deposit, and wait until more than 2/3 of the stake
has attested it. The deposit comes back when retention ends.

With --keep it is then stored with providers too, and its commitment is printed in place of the root.
"da get" and any Alt-DA server can read it by that for as long as the deal lasts.`,
		Example: "  nilchaind da submit batch.bin\n  nilchaind da submit batch.bin --keep 90d",
		Args:    cobra.ExactArgs(1),
		RunE:    runSubmit,
	}
	cmd.Flags().Bool(secrets.Flag, false, secrets.FlagUsage)
	cmd.Flags().String("max-cost",
		"", "the most to pay in fee and deposit, such as 20000000unil (default: what the chain asks)")
	addKeepFlags(cmd)
	connect.AddFlags(cmd)
	return cmd
}

// submitted is the result. DealID is set only with --keep.
type submitted struct {
	*availability.Receipt
	Commitment altda.Commitment `json:"commitment"`
	CID        piece.CID        `json:"cid"`
	DealID     types.DealID     `json:"deal_id,omitempty"`
}

func runSubmit(cmd *cobra.Command, args []string) error {
	maxCost, err := connect.Amount(cmd, "max-cost")
	if err != nil {
		return err
	}
	terms, err := keepFlags(cmd)
	if err != nil {
		return err
	}
	payload, err := readPayload(cmd, args[0])
	if err != nil {
		return err
	}
	key, err := connect.SignerConfig(cmd)
	if err != nil {
		return err
	}
	node, err := connect.Client(cmd)
	if err != nil {
		return err
	}
	defer node.Close()
	da := availability.NewClient(node, availability.Options{AllowPrivate: connect.AllowPrivate(cmd)})
	defer da.Close()
	submitter, err := da.NewSubmitter(key)
	if err != nil {
		return err
	}
	// A limit beyond 64 bits is none.
	if !maxCost.IsNil() && maxCost.IsUint64() {
		submitter.MaxCost = maxCost.Uint64()
	}
	var result submitted
	if result.CID, err = piece.Sum(bytes.NewReader(payload)); err != nil {
		return err
	}
	if err := terms.check(cmd.Context(), node, result.CID); err != nil {
		return err
	}
	if result.Receipt, err = submitter.Submit(cmd.Context(), payload); err != nil {
		return err
	}
	result.Commitment = altda.NewCommitment(node.ChainID(), result.Receipt, result.CID)
	if result.DealID, err = terms.keep(cmd, node, key, payload, result.CID); err != nil {
		return fmt.Errorf(
			`the payload is available as %s until height %d, but not kept; store it with "put" by then: %w`,
			result.Commitment, result.RetainHeight, err)
	}
	return result.print(cmd)
}

func (s submitted) print(cmd *cobra.Command) error {
	if output.WantsJSON(cmd) {
		return output.PrintJSON(cmd, s)
	}
	cmd.PrintErrf("Candidate %d (%s) is available from height %d until %d, for a fee of %dunil.\n",
		s.Candidate, human.FormatSize(uint64(s.Size)), s.FinalHeight, s.RetainHeight, s.Fee)
	name := s.Root.String()
	if s.DealID != 0 {
		cmd.PrintErrf("Deal %d keeps it as %s.\n", s.DealID, s.CID)
		name = s.Commitment.String()
	}
	_, err := fmt.Fprintln(cmd.OutOrStdout(), name)
	return err
}

func readPayload(cmd *cobra.Command, path string) ([]byte, error) {
	var payload bytes.Buffer
	tooLarge := errors.New(`the payload is over the limit of 64 MiB; split it, or store it with "put"`)
	input := cmd.InOrStdin()
	if path != stdio {
		file, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		defer file.Close()
		if info, err := file.Stat(); err == nil && info.Size() > availability.MaxPayload {
			return nil, tooLarge
		} else if err == nil {
			payload.Grow(int(info.Size()) + bytes.MinRead)
		}
		input = file
	}
	if _, err := payload.ReadFrom(io.LimitReader(input, availability.MaxPayload+1)); err != nil {
		return nil, err
	}
	if payload.Len() > availability.MaxPayload {
		return nil, tooLarge
	}
	if allowed, _ := cmd.Flags().GetBool(secrets.Flag); !allowed {
		found := secrets.InArchive(path, bytes.NewReader(payload.Bytes()), int64(payload.Len()))
		if err := secrets.Refuse(found, "encrypt it first"); err != nil {
			return nil, err
		}
	}
	return payload.Bytes(), nil
}
