package reads

import (
	"cmp"
	"context"
	"time"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// forgivenPart is the part of what a provider delivers that makes up for what it has not. Requests that the reader
// cancels are waste too, and an honest provider has some of those.
const forgivenPart = 16

// rivalShards is how near another process's voucher must be to a total to explain it.
const rivalShards = 64

// tab is what a wallet knows of its account with one provider. Amounts are in unil.
type tab struct {
	// owed is the price of what the provider has served, or may be serving. It is the total of the last voucher, less
	// the requests that have since been refused.
	owed uint64
	// signed is the highest total that this wallet has signed. Vouchers up to joined are from before its time.
	signed, joined uint64
	delivered      bool
	// corrections counts the times that owed has been set anew.
	corrections int
	// waste is what has been paid for nothing, as of wasteAt.
	waste   uint64
	wasteAt time.Time
	// payUntil matters only to a wallet that funds itself.
	payUntil time.Time
}

// restart is for a new key, which owes nothing.
func (t *tab) restart() {
	*t = tab{waste: t.waste, wasteAt: t.wasteAt, payUntil: t.payUntil}
}

// forgive takes a shard's price off the waste for each whole minute.
func (t *tab) forgive(shardPrice uint64) {
	passed := time.Since(t.wasteAt).Truncate(time.Minute)
	if t.waste -= min(t.waste, uint64(passed/time.Minute)*shardPrice); t.waste == 0 {
		t.wasteAt = time.Now()
	} else {
		t.wasteAt = t.wasteAt.Add(passed)
	}
}

// offer is one request's payment.
type offer struct {
	*Wallet
	provider string
	blobs    uint64
	// holdsBack is set if the free allowance is tried first.
	holdsBack bool

	// The rest is as it was when the voucher was signed.
	seen        view
	corrections int
	voucher     string
	// unpaid says why there is no voucher.
	unpaid error
}

// tab is called with the lock held.
func (o *offer) tab() *tab {
	t := o.tabs[o.provider]
	if t == nil {
		t = &tab{wasteAt: time.Now()}
		o.tabs[o.provider] = t
	}
	return t
}

func (o *offer) price() uint64 { return o.blobs * o.seen.price }

func (o *offer) sign() {
	if total := o.reserve(); total > 0 {
		o.voucher = o.Wallet.sign(o.seen, o.provider, total)
	}
}

// reserve adds the request to the tab and returns its total, or else 0.
func (o *offer) reserve() uint64 {
	o.mu.Lock()
	defer o.mu.Unlock()
	t := o.tab()
	o.seen, o.corrections = o.view, t.corrections
	shardPrice := mdu.Rows * o.seen.price
	t.forgive(shardPrice)
	switch {
	case o.seen.key.Id == 0:
		o.unpaid = cmp.Or(o.unfunded, o.seen.problem)
	case o.seen.left < o.price():
		o.unpaid = cmp.Or(o.unfunded, errEmpty)
	case t.waste >= shardPrice:
		o.unpaid = errWaste
	default:
		o.view.left -= o.price()
		t.owed += o.price()
		t.signed = max(t.signed, t.owed)
		return t.owed
	}
	return 0
}

// Voucher implements transfer.Offer.
func (o *offer) Voucher() string { return o.voucher }

// Close implements transfer.Offer.
func (o *offer) Close(ctx context.Context, outcome transfer.Outcome) (again bool, unpaid error) {
	o.settle(outcome)
	switch {
	case outcome.Refusal == nil:
		return false, nil
	case o.holdsBack:
		return true, nil
	case o.voucher != "" && outcome.Refusal.Tab != nil && o.catchUp(ctx, outcome.Refusal.Tab):
		return true, nil
	}
	// The price may have changed, or the key or the balance.
	o.prepare(ctx, minLookPause)
	o.mu.Lock()
	defer o.mu.Unlock()
	now, was := &o.view, &o.seen
	return now.key.Id != was.key.Id || now.price != was.price || was.left < o.price() && now.left > was.left, o.unpaid
}

func (o *offer) settle(outcome transfer.Outcome) {
	o.mu.Lock()
	defer o.mu.Unlock()
	switch t := o.tab(); {
	case o.holdsBack && outcome.Refusal != nil:
		t.payUntil = time.Now().Add(payTime)
	case o.voucher == "":
	case outcome.Accepted:
		delivered := outcome.Blobs * o.seen.price
		t.waste -= min(t.waste, (delivered+forgivenPart-1)/forgivenPart)
		t.waste, t.delivered = t.waste+o.price()-delivered, true
	default:
		// The provider has charged nothing, so the next voucher repeats this amount.
		o.view.left += o.price()
		if t.corrections == o.corrections && o.view.key.Id == o.seen.key.Id {
			t.owed -= min(t.owed, o.price())
		}
	}
}

// catchUp takes a provider's higher total, as far as a voucher or the chain bears it out. It reports whether another
// voucher can do better.
func (o *offer) catchUp(ctx context.Context, claimed *transfer.Tab) bool {
	best, rival := o.verified(claimed.Voucher), o.verified(claimed.Rival)
	proved := best.Total
	if claimed.Total > proved {
		proved = max(proved, o.redeemed(ctx, o.seen.key.Id, o.provider))
	}
	total := min(claimed.Total, proved)

	o.mu.Lock()
	defer o.mu.Unlock()
	t := o.tab()
	first := t.corrections == 0 && !t.delivered
	overlap := rivalShards * mdu.Rows * o.seen.price
	shared := rival.Signer != o.signer && rival.Total > t.joined && rival.Total+overlap > total
	if total <= t.owed || o.view.key.Id != o.seen.key.Id {
		// Another request has caught up already, or is yet to be refused.
		return t.corrections != o.corrections || shared
	}
	if !shared && total <= t.signed && best.Signer == o.signer {
		t.waste += total - t.owed // It charges for requests that it has refused.
	}
	if first {
		t.joined = total
	}
	t.owed = total
	t.corrections++
	return true
}

// verified returns a voucher that a provider shows, or a zero one unless the key has signed it.
func (o *offer) verified(encoded string) types.Voucher {
	v, err := transfer.ParseVoucher(encoded)
	if err != nil || o.seen.key.Verify(&v, o.seen.chainID, o.provider) != nil {
		return types.Voucher{}
	}
	return v
}
