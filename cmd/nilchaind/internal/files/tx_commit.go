package files

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	sdkclient "github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/flags"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/mdufolder"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// commitWait is how long one commit may take to reach a block before the next is given up.
const commitWait = time.Minute

func commitMDUCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "commit-mdu DEAL_ID FILE|DIR",
		Short: "Commit a file's MDU roots to its deal (the second step of put)",
		Long: `Put the roots of a file's MDUs on chain, so that providers can check the shards
that they are sent. Give the file, or the folder that "mdu encode" made of it.

A transaction carries up to 1,024 MDUs (7.9 GiB). For more, each is sent when
the one before is in a block, and a second run goes on from where the first
stopped. --generate-only needs no node and prints one transaction a line, for
"tx sign" or "tx sign-batch"; broadcast them in order.`,
		Example: `  # Pay for the deal, and find its id: say it is 7.
  nilchaind tx nilstore create-deal photos.tar --from alice --yes
  nilchaind ls --from alice

  # Commit the roots, and look at the first.
  nilchaind mdu encode photos.tar --out photos.mdus
  nilchaind tx nilstore commit-mdu 7 photos.mdus --from alice --yes
  nilchaind query nilstore mdu 7 0

  # Send the shards. This finishes deal 7 and pays nothing more.
  nilchaind put photos.tar --from alice`,
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error { return runCommitMDU(cmd, args[0], args[1]) },
	}
	flags.AddTxFlagsToCmd(cmd)
	return cmd
}

func runCommitMDU(cmd *cobra.Command, dealID, path string) error {
	number, err := strconv.ParseUint(strings.TrimSpace(dealID), 10, 64)
	if err != nil {
		return fmt.Errorf("DEAL_ID must be a number, not %.40q", dealID)
	}
	id := types.DealID(number)
	settings, err := signerSettings(cmd)
	if err != nil {
		return err
	}
	online := !settings.GenerateOnly && !settings.Offline && !settings.IsAux
	var deal types.Deal
	if online {
		if deal, err = queryDeal(cmd.Context(), settings, id); err != nil {
			return err
		}
	}
	cid, roots, err := readRoots(cmd, path)
	if err != nil {
		return err
	}
	// The chain notices another file's roots only with the last, and keeps the rest.
	if online && deal.Cid != cid.String() {
		return types.ErrRootsMismatch.Wrapf("deal %d is for %s, and %s is %s", id, deal.Cid, path, cid)
	}
	for i, msg := range commitMessages(settings.FromAddress.String(), id, roots, deal.CommittedMdus) {
		if i > 0 && online {
			if settings.Simulate {
				break
			}
			if err := awaitCommitted(cmd.Context(), settings, id, msg.FirstIndex); err != nil {
				return err
			}
		}
		if err := send(cmd, settings, commitMDUGas+gasPerRoot*uint64(len(msg.Roots)), uint64(i), msg); err != nil {
			return err
		}
	}
	return nil
}

func readRoots(cmd *cobra.Command, path string) (piece.CID, []mdu.Roots, error) {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return mdufolder.ReadRoots(path)
	}
	in, err := openInput(cmd, path)
	if err != nil {
		return piece.CID{}, nil, err
	}
	defer in.close()
	return client.Roots(cmd.Context(), in, in.size())
}

// commitMessages carries the roots from the first that is not committed. If all
// are, it repeats the last, which changes nothing.
func commitMessages(owner string, id types.DealID, roots []mdu.Roots, committed uint64) []*types.MsgCommitMDU {
	var msgs []*types.MsgCommitMDU
	next := min(committed, uint64(len(roots))-1)
	for batch := range slices.Chunk(roots[next:], types.MaxRootsPerCommit) {
		msg := &types.MsgCommitMDU{Owner: owner, DealId: id, FirstIndex: next}
		for _, r := range batch {
			msg.Roots = append(msg.Roots, types.NewMDURoots(r))
		}
		msgs, next = append(msgs, msg), next+uint64(len(batch))
	}
	return msgs
}

func queryDeal(ctx context.Context, settings sdkclient.Context, id types.DealID) (types.Deal, error) {
	response, err := types.NewQueryClient(settings).Deal(ctx, &types.QueryDealRequest{DealId: uint64(id)})
	return response.GetDeal(), err
}

func awaitCommitted(ctx context.Context, settings sdkclient.Context, id types.DealID, want uint64) error {
	for start := time.Now(); ; {
		deal, err := queryDeal(ctx, settings, id)
		if err != nil || deal.CommittedMdus >= want {
			return err
		}
		if time.Since(start) > commitWait {
			return fmt.Errorf("deal %d still has %d MDUs committed, not %d; run the command again to go on",
				id, deal.CommittedMdus, want)
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(250 * time.Millisecond):
		}
	}
}
