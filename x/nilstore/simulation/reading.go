package simulation

import (
	"crypto/ed25519"
	"crypto/sha256"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// readerAccounts is small, so that the operations meet each other's records.
const readerAccounts = 3

var readingOperations = []operation{
	{20, &types.MsgSetReadingKey{}, true, func(w *world) []sdk.Msg {
		owner := w.reader()
		return one(&types.MsgSetReadingKey{
			Owner: owner, PublicKey: readingKey(owner)[ed25519.SeedSize:], Cap: uint64(w.Intn(2) * w.Intn(5000)),
		})
	}},
	{20, &types.MsgFundReads{}, true, func(w *world) []sdk.Msg {
		return one(&types.MsgFundReads{Sender: w.anyone(), Owner: w.reader(), Amount: unil(1 + w.Int63n(2000))})
	}},
	{10, &types.MsgWithdrawReads{}, true, func(w *world) []sdk.Msg {
		return one(&types.MsgWithdrawReads{Owner: w.reader()})
	}},
	{30, &types.MsgRedeemVouchers{}, false, redeemVouchers},
}

func (w *world) reader() string {
	return pick(w, w.accounts[max(len(w.accounts)-readerAccounts, 0):]).Address.String()
}

func readingKey(owner string) ed25519.PrivateKey {
	seed := sha256.Sum256([]byte(owner))
	return ed25519.NewKeyFromSeed(seed[:])
}

// redeemVouchers draws totals that are spent, paid or overdrawn.
func redeemVouchers(w *world) []sdk.Msg {
	owner, provider := w.reader(), pick(w, w.running()).Address
	msg := &types.MsgRedeemVouchers{Sender: w.anyone(), Provider: provider}
	for _, key := range must(w.storage.Reads(w.ctx, &types.QueryReadsRequest{Owner: owner})).Keys {
		v := types.Voucher{KeyId: key.Id, Total: uint64(w.Intn(3000))}
		v.Signature = ed25519.Sign(readingKey(owner), v.SignBytes(w.ctx.ChainID(), owner, provider))
		msg.Vouchers = append(msg.Vouchers, v)
	}
	if provider == "" || len(msg.Vouchers) == 0 {
		return nil
	}
	return one(msg)
}
