package till

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// Gas limits for a redemption, and for each voucher in it, with the signer's margin.
	redeemGas, voucherGas = 150_000, 50_000
	// handsome is how many times its fee a batch must bring to be sent with no need.
	handsome = 20
	// patientEpochs is the longest that a voucher waits for a better batch. It is a third of a withdrawal's time.
	patientEpochs = types.RedeemEpochs / 3
	// saveInterval is the most that a crash loses.
	saveInterval = 5 * time.Second
	// failurePause follows a round that could not redeem what was urgent.
	failurePause = time.Second
	// idleLife is how long a tab that owes nothing is kept.
	idleLife = time.Hour
)

// Run saves and redeems until ctx ends.
func (t *Till) Run(ctx context.Context) {
	defer t.saveIfChanged()
	var saved, redeemed time.Time
	for pause := time.Duration(0); t.changed.Wait(ctx, pause); {
		if time.Since(saved) >= saveInterval {
			t.saveIfChanged()
			saved = time.Now()
		}
		const longest = 10 * time.Minute
		interval := min(t.Chain.Params().EpochDuration(), longest)
		if urgent, _ := t.state(); urgent || time.Since(redeemed) >= interval {
			redeemed = time.Now()
			if !t.redeem(ctx, urgent) && urgent {
				retry.Pause(ctx, failurePause)
			}
		}
		switch urgent, owed := t.state(); {
		case urgent:
			pause = 0
		case owed:
			pause = min(interval, saveInterval)
		default:
			pause = idleLife
		}
	}
}

// state says whether a redemption is urgent, and whether there is anything to redeem or to save.
func (t *Till) state() (urgent, owed bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	maps.DeleteFunc(t.tabs, func(_ types.ReadingKeyID, a *tab) bool {
		urgent, owed = urgent || a.urgent, owed || a.due() > 0
		return a.due() == 0 && !a.urgent && time.Since(a.used) > idleLife
	})
	return urgent, owed || t.unsaved
}

// redeem sends one batch if that is worth its fee, and reports whether it has, or had no need to. It then wakes those
// who wait.
func (t *Till) redeem(ctx context.Context, urgent bool) (sent bool) {
	round, pressing := make(chan struct{}), []*tab(nil)
	t.locked(func() {
		round, t.round = t.round, round
		for _, a := range t.tabs {
			if a.urgent && a.pressing() {
				pressing = append(pressing, a)
			}
			a.urgent = false
		}
	})
	defer close(round)
	if urgent && len(pressing) == 0 {
		return true // They became urgent while the last batch was on its way.
	}
	batch, err := t.choose(ctx, pressing)
	if err == nil && len(batch) > 0 {
		msg := &types.MsgRedeemVouchers{Sender: t.Worker, Provider: t.Provider, Vouchers: batch}
		_, err = t.Sender.SendOptional(ctx, msg, redeemGas+voucherGas*uint64(len(batch)))
	}
	if err != nil && ctx.Err() == nil {
		t.Log.Warn("cannot redeem vouchers", "err", err)
	}
	if sent = err == nil && len(batch) > 0; !sent {
		batch = nil
	}
	t.locked(func() {
		for _, a := range pressing {
			a.stuck = true
		}
	})
	for _, v := range batch {
		t.noteRedeemed(ctx, v)
	}
	return sent
}

// noteRedeemed asks for the key first, so that no credit is given again on the balance from before.
func (t *Till) noteRedeemed(ctx context.Context, v types.Voucher) {
	seen, err := t.Chain.ReadingKey(ctx, v.KeyId)
	t.mu.Lock()
	defer t.mu.Unlock()
	a := t.tabs[v.KeyId]
	switch {
	case a == nil:
		return
	case err == nil && seen.Total >= v.Total:
		t.note(seen)
	case a.seen != nil:
		// The node is behind or away, or the key has gone.
		guess := *a.seen
		guess.Balance -= min(guess.Balance, v.Total-min(v.Total, a.redeemed))
		if chain.IsNotFound(err) {
			guess.Balance = 0
		}
		a.seen = &guess
	}
	a.redeemed, a.stuck, a.owing, t.unsaved = max(a.redeemed, v.Total), false, time.Now(), true
}

// choose returns the vouchers that each pay for their gas, the pressing ones first and then the largest. It returns
// none unless they pay for a transaction too, and either one of them cannot wait or they pay handsomely.
func (t *Till) choose(ctx context.Context, pressing []*tab) (batch []types.Voucher, _ error) {
	each, err := t.Sender.Fee(ctx, voucherGas)
	if err != nil {
		return nil, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	presses := map[*tab]int{}
	for _, a := range pressing {
		presses[a] = 1
	}
	worthy := slices.DeleteFunc(slices.Collect(maps.Values(t.tabs)), func(a *tab) bool { return a.due() <= each })
	slices.SortFunc(worthy, func(a, b *tab) int {
		return cmp.Or(presses[b]-presses[a], cmp.Compare(b.due(), a.due()), cmp.Compare(a.best.KeyId, b.best.KeyId))
	})
	fee, sum, needed := float64(each)*redeemGas/voucherGas, 0.0, false
	for _, a := range worthy[:min(len(worthy), types.MaxVouchersPerMessage)] {
		batch, fee, sum = append(batch, a.best), fee+float64(each), sum+float64(a.due())
		needed = needed || presses[a] > 0 || time.Since(a.owing) > patientEpochs*t.Chain.Params().EpochDuration()
	}
	if sum < fee || !needed && sum < handsome*fee {
		return nil, nil
	}
	return batch, nil
}
