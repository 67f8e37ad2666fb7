package health

import (
	"context"
	"errors"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/payer"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// dealGas is about what the transactions of one small deal take.
const dealGas = 1_000_000

// Paying has the checks of a worker that pays for deals. The worker still asks its payer what it can afford, whose
// answer is fresher than a check's. These see to it that the payer has seen the balances.
func Paying(node *chain.Client, signer *chain.Signer, paying *payer.Payer) []Check {
	look := func(ctx context.Context) error {
		err := paying.Look(ctx)
		if errors.Is(err, payer.ErrBehind) {
			return errors.Join(Problem("its node is behind"), err)
		}
		return err
	}
	messages := []string{sdk.MsgTypeURL(&types.MsgCreateDeal{}), sdk.MsgTypeURL(&types.MsgCommitMDU{})}
	return []Check{{Subject: "its balances", Interval: Seldom, Run: look}, Key(node, signer, dealGas, messages)}
}
