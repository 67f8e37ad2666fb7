package owner

import (
	"context"
	"fmt"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func (o *Owner) setRenewal(key string, epochs uint64) *command {
	text := fmt.Sprint("set-renewal ", o.library.abridge(key), " ", epochs)
	return &command{verb: verbRenew, text: text, prepare: func(a *attempt) {
		a.change = &change{effect: func(w wishes) (after []wishes) {
			v := o.library.versions[w.cidOf(key)]
			if v == nil {
				return nil
			}
			// The change follows a name, which a rival may have moved to data that has ended.
			if epochs == 0 || len(w[key].needs) > 0 || a.change.raced || a.change.misled {
				after = append(after, w.keeping(key, v.cid, nil, epochs))
			}
			if epochs > 0 {
				after = append(after, o.holding(w, key, v, epochs, types.DealStatus.Live)...)
			}
			return after
		}}
		a.promiseChange(func(w wishes) bool { return o.whole(w, key) }, key)
		a.work = o.changePin(key, func(ctx context.Context, s session, ref client.Ref) (client.PinChange, error) {
			return s.PlanRenewal(ctx, o.model.address, ref, epochs)
		})
	}}
}

// cancel leaves a name, which then keeps nothing.
func (o *Owner) cancel(key string) *command {
	return &command{verb: verbCancel, text: "cancel-deal " + o.library.abridge(key), prepare: func(a *attempt) {
		a.change = &change{effect: func(w wishes) []wishes { return []wishes{w.with(key, wish{cid: w[key].cid})} }}
		a.promiseChange(func(w wishes) bool { return o.whole(w, key) }, key)
		a.work = o.changePin(key, func(ctx context.Context, s session, ref client.Ref) (client.PinChange, error) {
			return s.PlanCancel(ctx, o.model.address, ref)
		})
	}}
}

// planner plans the transactions of a command on a key.
type planner func(context.Context, session, client.Ref) (client.PinChange, error)

func (o *Owner) changePin(key string, plan planner) func(context.Context, session) error {
	return func(ctx context.Context, s session) error {
		ref, err := s.resolve(ctx, o.model.address, key)
		if err != nil {
			return err
		}
		planned, err := plan(ctx, s, ref)
		if err != nil {
			return err
		}
		for _, msgs := range planned.Transactions {
			if _, err := s.signer.Send(ctx, msgs...); err != nil {
				return err
			}
		}
		return nil
	}
}

// extend adds to the term of each deal that a key needs. A file that is in several places may have another extended.
func (o *Owner) extend(key string, epochs uint64) *command {
	text := fmt.Sprint("extend-deal ", o.library.abridge(key), " ", epochs)
	return &command{verb: verbExtend, text: text, prepare: func(a *attempt) {
		ends := map[types.DealID]types.Epoch{}
		for _, d := range o.model.view.deals {
			ends[d.Id] = d.EndEpoch
		}
		a.change = &change{effect: func(w wishes) []wishes {
			if a.change.raced || a.change.misled || !o.whole(w, key) || len(o.placesOf(key)) > 1 {
				return []wishes{w}
			}
			var longer []need
			for _, n := range w[key].needs {
				longer = append(longer, need{n.deal, ends[n.deal] + types.Epoch(epochs)})
			}
			return []wishes{w.with(key, w[key].needing(longer))}
		}}
		a.promiseChange(func(w wishes) bool { return o.whole(w, key) }, key)
		a.work = o.changePin(key, func(ctx context.Context, s session, ref client.Ref) (client.PinChange, error) {
			deals, _, err := s.DealsToChange(ctx, o.model.address, ref, client.Keeping)
			var msgs []sdk.Msg
			for _, d := range deals {
				msgs = append(msgs, &types.MsgExtendDeal{Owner: d.Owner, DealId: d.Id, Epochs: epochs})
			}
			return client.PinChange{Transactions: [][]sdk.Msg{msgs}}, err
		})
	}}
}

func (o *Owner) fund(unil int64) *command {
	amount := types.Coin(math.NewInt(unil))
	msg := &types.MsgFundRenewals{Sender: o.model.address, Amount: amount}
	return o.changeBalance(fmt.Sprint("fund-renewals ", amount), msg, true)
}

// withdraw starves the renewals. They may have emptied the balance by then.
func (o *Owner) withdraw() *command {
	return o.changeBalance("withdraw-renewals", &types.MsgWithdrawRenewals{Owner: o.model.address}, false)
}

func (o *Owner) changeBalance(text string, msg sdk.Msg, sound bool) *command {
	return &command{verb: verbFund, text: text, prepare: func(a *attempt) {
		a.promiseChange(func(wishes) bool { return sound }, "")
		a.work = func(ctx context.Context, s session) error {
			_, err := s.signer.Send(ctx, msg)
			return err
		}
	}}
}
