package opponent

import (
	"slices"

	"cosmossdk.io/math"
)

// bonds keeps the opponent's providers within their limit. A message that sets a bond may run long after it was
// drafted, or though its rehearsal refused it, so each counts until it has expired.
type bonds struct {
	limit   func() math.Int
	pledges []pledge
}

// pledge is a bond that a message may yet set.
type pledge struct {
	provider   *account
	amount     math.Int
	lastHeight int64
}

func newBonds(limit func() math.Int) *bonds {
	if limit == nil {
		limit = math.ZeroInt
	}
	return &bonds{limit: limit}
}

// room returns how much more may be bonded in all, and the most that one provider has or may get already.
func (b *bonds) room(now *view, of *account) (free, held math.Int) {
	b.pledges = slices.DeleteFunc(b.pledges, func(p pledge) bool { return p.lastHeight <= now.height })
	most := map[string]math.Int{}
	for _, p := range now.providers() {
		most[p.Address] = p.Bond
	}
	for _, p := range b.pledges {
		if old, ok := most[p.provider.name]; !ok || old.LT(p.amount) {
			most[p.provider.name] = p.amount
		}
	}
	free, held = b.limit(), math.ZeroInt()
	for _, a := range now.wallet.accounts {
		if amount, ok := most[a.name]; ok {
			free = free.Sub(amount)
		}
	}
	if amount, ok := most[of.name]; ok {
		held = amount
	}
	return math.MaxInt(free, math.ZeroInt()), held
}

// allows reports whether a provider may ask for that bond.
func (b *bonds) allows(now *view, provider *account, amount math.Int) bool {
	free, held := b.room(now, provider)
	return amount.LTE(held.Add(free))
}
