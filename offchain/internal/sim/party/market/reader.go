package market

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"sync"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/reads"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// funds is what the reader pays in each month, in unil. It gets all the credit that the least deposit allows.
const funds = 100_000

// reader is the operator's account for the strategies that read.
type reader struct {
	*Market
	machine *stage.Machine
	account stage.Key
	months  int
}

func newReader(m *Market) *reader {
	name := stage.Opponent + "-reader"
	return &reader{Market: m, machine: m.stage.NewSheltered(name), account: m.stage.NewKey(name, 1000*stage.NIL)}
}

// act is a month's work, with a new key.
func (r *reader) act(ctx context.Context, deal types.DealID) {
	if strategy := r.stage.Plan.Strategy; strategy != plan.ReadsFromItself && strategy != plan.SpendsTwice {
		return
	}
	r.months++
	key := reads.DeriveKey(r.account.Address().String(), fmt.Append(nil, r.months))
	r.machine.Host.Go(func() {
		if err := r.cheat(ctx, key, deal); err != nil && r.running() {
			r.stage.Fail(Trades, "the operator's reader: %v", err)
		}
	})
}

func (r *reader) cheat(ctx context.Context, key reads.Key, deal types.DealID) error {
	node, signer, err := r.stage.ChainConfig(r.machine).Connect(ctx, r.account, r.machine.Log)
	if err != nil {
		return err
	}
	defer node.Close()
	result, err := signer.Send(ctx, reads.Order{Key: key}.Messages(funds, 0)...)
	if err != nil {
		return err
	}
	var set types.MsgSetReadingKeyResponse
	if err := result.Response(0, &set); err != nil {
		return err
	}
	if r.stage.Plan.Strategy == plan.ReadsFromItself {
		return r.payItself(ctx, signer, key, set.Key.Id, funds)
	}
	// The others look its balance up while it is full. It then takes that out, and what it can of the deposit.
	wallet := reads.NewWallet(reads.Config{Key: key, Connect: reads.Connected(node)})
	providers := transfer.NewClient(transfer.Options{AllowPrivate: true, Payer: wallet.Payer()})
	defer providers.Close()
	r.readFromOthers(ctx, providers, deal, 1)
	if err := r.payItself(ctx, signer, key, set.Key.Id, funds+set.Key.Deposit); err != nil {
		return err
	}
	r.readFromOthers(ctx, providers, deal, funds)
	return nil
}

func (r *reader) payItself(
	ctx context.Context, signer *chain.Signer, key reads.Key, id types.ReadingKeyID, total uint64,
) error {
	provider, v := r.own[0].Address, types.Voucher{KeyId: id, Total: total}
	v.Signature = ed25519.Sign(key.Private, v.SignBytes(r.stage.Chain.Context().ChainID(), key.Owner, provider))
	_, err := signer.Send(ctx, &types.MsgRedeemVouchers{
		Sender: key.Owner, Provider: provider, Vouchers: []types.Voucher{v},
	})
	return err
}

// readFromOthers reads from each honest provider until that refuses, or has sent that many blobs.
func (r *reader) readFromOthers(ctx context.Context, providers *transfer.Client, deal types.DealID, most int) {
	var all sync.WaitGroup
	for index, slot := range r.stage.State.Deals[deal].Slots {
		p := r.stage.Provider(slot.Provider)
		if p.Hostile {
			continue
		}
		from, id := transfer.Source{Provider: p.Address, Endpoint: p.URL()}, transfer.ShardID{Deal: uint64(deal)}
		id.Slot = mdu.Slot(index)
		all.Go(func() {
			for range most {
				if _, err := providers.Blob(ctx, from, id, 0); err != nil || !r.running() {
					return
				}
				r.stage.Count(plan.BlobsGained, 1)
			}
		})
	}
	all.Wait()
}
