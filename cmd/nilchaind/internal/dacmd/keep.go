package dacmd

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	flagKeep  = "keep"
	flagRenew = "renew"
)

// keepTerms are those of the deal that outlasts a payload's retention. Without a term there is none.
type keepTerms struct {
	term  time.Duration
	renew bool
}

func addKeepFlags(cmd *cobra.Command) {
	cmd.Flags().String(flagKeep, "", "also store the payload with providers for this long, such as 90d")
	cmd.Flags().Bool(flagRenew, false, "have the chain renew that deal from your renewal balance")
}

func keepFlags(cmd *cobra.Command) (k keepTerms, err error) {
	k.renew = connect.FlagText(cmd, flagRenew) == "true"
	if !cmd.Flags().Changed(flagKeep) {
		if k.renew {
			err = errors.New("--renew needs --keep, which gives the length of each term")
		}
		return k, err
	}
	k.term, err = connect.Duration(cmd, flagKeep)
	return k, err
}

// check finds a deal that the chain would refuse, before the payload's fee is paid.
func (k keepTerms) check(ctx context.Context, node *chain.Client, cid piece.CID) error {
	if k.term == 0 {
		return nil
	}
	if _, err := client.New(node, client.Config{}).Quote(ctx, cid.Size, k.term); err != nil {
		return fmt.Errorf("--keep: %w", err)
	}
	return nil
}

func (k keepTerms) keep(
	cmd *cobra.Command, node *chain.Client, key chain.SignerConfig, payload []byte, cid piece.CID,
) (types.DealID, error) {
	if k.term == 0 {
		return 0, nil
	}
	signer, err := node.NewSigner(key)
	if err != nil {
		return 0, err
	}
	providers := client.New(node, client.Config{AllowPrivate: connect.AllowPrivate(cmd)})
	defer providers.Close()
	stored, err := providers.Put(cmd.Context(), signer, bytes.NewReader(payload), int64(len(payload)),
		client.PutOptions{Term: k.term, Renew: k.renew, CID: &cid})
	if err != nil {
		return 0, err
	}
	return stored.Deal.Id, nil
}
