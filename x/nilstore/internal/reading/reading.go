// Package reading keeps the balances from which readers pay providers, and the keys that sign vouchers on them.
//
// A voucher is a running total, so the chain keeps one number for each key and provider. Money goes back to a reader
// only when its keys have gone, which is RedeemEpochs after they expire: that is the providers' time to redeem.
package reading

import (
	"bytes"
	"cmp"
	"context"
	"crypto/ed25519"
	"slices"

	"cosmossdk.io/collections"
	collcodec "cosmossdk.io/collections/codec"
	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/x/nilstore/internal/ledger"
	"github.com/nilchain/nilchain/x/nilstore/internal/records"
	"github.com/nilchain/nilchain/x/nilstore/internal/step"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// totalsPerTurn bounds the records of one key that a turn of the block hook deletes.
const totalsPerTurn = 128

type totalKey = collections.Pair[types.ReadingKeyID, string] // key, provider

// Accounts has every reader's balance and keys.
type Accounts struct {
	ledger *ledger.Ledger

	balances collections.Map[string, uint64]
	keys     *records.Table[types.ReadingKeyID, types.ReadingKey]
	byOwner  records.Index[types.ReadingKeyID, types.ReadingKey, string]
	totals   collections.Map[totalKey, uint64]
	lastID   collections.Item[uint64]

	// Ends is the queue of keys by the epoch in which they go.
	Ends records.Index[types.ReadingKeyID, types.ReadingKey, types.Epoch]
}

// New adds the collections to the module's store.
func New(sc records.Schema, ledger *ledger.Ledger) *Accounts {
	id, text, amount := collcodec.NewUint64Key[types.ReadingKeyID](), collections.StringKey, collections.Uint64Value
	a := &Accounts{
		ledger:   ledger,
		balances: records.NewValues(sc, 0xd0, "reading_balances", text, amount),
		totals:   records.NewValues(sc, 0xd4, "read_totals", collections.PairKeyCodec(id, text), amount),
		lastID:   records.NewValue(sc, 0xd5, "last_reading_key", amount),
	}
	a.byOwner = records.NewIndex(sc, 0xd2, "reading_keys_by_owner", text, id,
		func(k types.ReadingKey) (string, bool) { return k.Owner, true })
	a.Ends = records.NewIndex(sc, 0xd3, "reading_key_ends", records.EpochKey, id,
		func(k types.ReadingKey) (types.Epoch, bool) { return k.EndEpoch(), k.ExpiryEpoch != 0 })
	a.keys = records.NewTable[types.ReadingKey](sc, 0xd1, "reading_keys", id, a.byOwner, a.Ends)
	return a
}

// Balance returns an owner's, in unil.
func (a *Accounts) Balance(ctx context.Context, owner string) (uint64, error) {
	return records.OrZero(a.balances.Get(ctx, owner))
}

func (a *Accounts) setBalance(ctx context.Context, owner string, balance uint64) error {
	if balance == 0 {
		return a.balances.Remove(ctx, owner)
	}
	return a.balances.Set(ctx, owner, balance)
}

// Key returns one, or ErrNotFound.
func (a *Accounts) Key(ctx context.Context, id types.ReadingKeyID) (types.ReadingKey, error) {
	key, err := a.keys.Get(ctx, id)
	if records.Missing(err) {
		err = types.ErrNotFound.Wrapf("reading key %d", id)
	}
	return key, err
}

// KeysOf returns an owner's, oldest first.
func (a *Accounts) KeysOf(ctx context.Context, owner string) (keys []types.ReadingKey, _ error) {
	own := collections.NewPrefixedPairRange[string, types.ReadingKeyID](owner)
	err := a.byOwner.Walk(ctx, own, func(entry collections.Pair[string, types.ReadingKeyID]) (bool, error) {
		key, err := a.keys.Get(ctx, entry.K2())
		keys = append(keys, key)
		return false, err
	})
	return keys, err
}

// Total returns the highest of a key's vouchers that a provider has redeemed.
func (a *Accounts) Total(ctx context.Context, id types.ReadingKeyID, provider string) (uint64, error) {
	return records.OrZero(a.totals.Get(ctx, collections.Join(id, provider)))
}

// Fund moves coins into an owner's balance. One that has no key must be large enough to be its own deposit.
func (a *Accounts) Fund(s *step.Step, sender, owner string, amount math.Int) error {
	balance, err := a.Balance(s, owner)
	if err != nil {
		return err
	}
	_, hasKey, err := a.byOwner.LookUp(s, owner)
	sum := amount.Add(math.NewIntFromUint64(balance))
	switch {
	case err != nil:
		return err
	case amount.IsZero() || sum.GT(math.NewInt(types.MaxReadingAmount)):
		return types.ErrInvalid.Wrap("the amount must be more than zero, and a reading balance holds at most 2^62")
	case !hasKey && sum.LT(s.Rules.DealDeposit):
		return types.ErrInvalid.Wrapf("a reading balance with no key needs at least %s",
			types.Coin(s.Rules.DealDeposit))
	}
	if err := a.setBalance(s, owner, sum.Uint64()); err != nil {
		return err
	}
	return a.ledger.Take(s, sender, amount, "into the reading balance")
}

// ended reports whether the key only waits for the block hook to delete it. Its totals may be gone.
func ended(s *step.Step, key *types.ReadingKey) bool {
	return key.ExpiryEpoch != 0 && key.EndEpoch() <= s.Now.Number
}

// expire leaves the providers their whole time to redeem, however early the epoch is.
func expire(s *step.Step, key *types.ReadingKey, epoch types.Epoch) {
	switch {
	case epoch == 0 || epoch > s.Now.Number:
		key.ExpiryEpoch = epoch
	case !key.Expired(s.Now.Number):
		key.ExpiryEpoch = s.Now.Number
	}
}

// SetKey adds a key for the owner, or changes the terms of the one that it has with those bytes.
func (a *Accounts) SetKey(s *step.Step, owner string, msg *types.MsgSetReadingKey) (key types.ReadingKey, err error) {
	inRange := max(msg.Deposit, uint64(msg.ExpiryEpoch)) <= types.MaxReadingAmount
	if len(msg.PublicKey) != ed25519.PublicKeySize || !inRange {
		return key, types.ErrInvalid.Wrap("a reading key has 32 bytes, and a deposit and an expiry of at most 2^62")
	}
	keys, err := a.KeysOf(s, owner)
	if err != nil {
		return key, err
	}
	same := func(k types.ReadingKey) bool { return bytes.Equal(k.PublicKey, msg.PublicKey) && !ended(s, &k) }
	switch i := slices.IndexFunc(keys, same); {
	case i >= 0:
		key = keys[i]
	case len(keys) >= types.MaxReadingKeys:
		return key, types.ErrInvalid.Wrapf("an owner has at most %d reading keys", types.MaxReadingKeys)
	default:
		if key, err = a.newKey(s, owner, msg.PublicKey); err != nil {
			return key, err
		}
	}
	had := key.Deposit
	key.Cap, key.Deposit = msg.Cap, max(had, msg.Deposit, min(s.Rules.DealDeposit.Uint64(), types.MaxReadingAmount))
	expire(s, &key, msg.ExpiryEpoch)
	if err := a.ledger.Take(s, owner, math.NewIntFromUint64(key.Deposit-had), "the reading key's deposit"); err != nil {
		return key, err
	}
	return key, a.keys.Set(s, key.Id, key)
}

func (a *Accounts) newKey(s *step.Step, owner string, public []byte) (types.ReadingKey, error) {
	last, err := records.OrZero(a.lastID.Get(s))
	key := types.ReadingKey{Id: types.ReadingKeyID(last + 1), Owner: owner, PublicKey: public}
	if err != nil {
		return key, err
	}
	return key, a.lastID.Set(s, last+1)
}

// Withdraw has an owner's keys expire, and returns the epoch in which its money is paid back.
func (a *Accounts) Withdraw(s *step.Step, owner string) (types.Epoch, error) {
	keys, err := a.KeysOf(s, owner)
	if err != nil {
		return 0, err
	}
	last := s.Now.Number
	for i := range keys {
		key := &keys[i]
		expire(s, key, s.Now.Number)
		last = max(last, key.EndEpoch())
		if err := a.keys.Set(s, key.Id, *key); err != nil {
			return 0, err
		}
	}
	if len(keys) > 0 {
		return last, nil
	}
	balance, err := a.Balance(s, owner)
	if err != nil || balance == 0 {
		return 0, cmp.Or(err, types.ErrNothingOwed.Wrap("the reading balance is empty"))
	}
	return last, a.payBack(s, owner, 0)
}

// EndKey deletes some totals of a key whose time is over. After the last it deletes the key.
func (a *Accounts) EndKey(s *step.Step, id types.ReadingKeyID) error {
	own := collections.NewPrefixedPairRange[types.ReadingKeyID, string](id)
	totals, err := records.Take(s, a.totals, own, totalsPerTurn)
	if err != nil {
		return err
	}
	for _, total := range totals {
		if err := a.totals.Remove(s, total.Key); err != nil {
			return err
		}
	}
	if len(totals) == totalsPerTurn {
		return nil
	}
	key, err := a.keys.Get(s, id)
	if err != nil {
		return err
	}
	if err := a.keys.Remove(s, id); err != nil {
		return err
	}
	return a.payBack(s, key.Owner, key.Deposit)
}

// payBack pays an owner a deposit, and its balance too if it has no key.
func (a *Accounts) payBack(s *step.Step, owner string, deposit uint64) error {
	amount := math.NewIntFromUint64(deposit)
	if _, hasKey, err := a.byOwner.LookUp(s, owner); err != nil {
		return err
	} else if hasKey {
		return a.ledger.PayBack(s, owner, amount)
	}
	balance, err := a.Balance(s, owner)
	if err != nil {
		return err
	}
	if err := a.setBalance(s, owner, 0); err != nil {
		return err
	}
	return a.ledger.PayBack(s, owner, amount.Add(math.NewIntFromUint64(balance)))
}
