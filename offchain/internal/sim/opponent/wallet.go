package opponent

import (
	"fmt"
	"slices"
	"time"

	"google.golang.org/protobuf/encoding/protowire"

	"cosmossdk.io/math"

	codectypes "github.com/cosmos/cosmos-sdk/codec/types"
	"github.com/cosmos/cosmos-sdk/crypto/keys/secp256k1"
	cryptotypes "github.com/cosmos/cosmos-sdk/crypto/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
	txtypes "github.com/cosmos/cosmos-sdk/types/tx"
	"github.com/cosmos/cosmos-sdk/types/tx/signing"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"

	"github.com/nilchain/nilchain/app"
)

const (
	// unorderedLife is within the ten minutes that the SDK allows.
	unorderedLife = 9 * time.Minute
	// paddingField is a number that the SDK takes for a field of a later version, and ignores.
	paddingField = 1<<10 + 1
	// gasPerTransfer covers paying an account that does not exist yet.
	gasPerTransfer = 45_000
	// pocketMoney is added to each transfer, so that small payments need none of their own.
	pocketMoney = 20_000
)

// account is one of the opponent's keys.
type account struct {
	key     cryptotypes.PrivKey
	public  *codectypes.Any
	address sdk.AccAddress
	name    string
}

// wallet keeps the opponent's keys, and signs with them.
type wallet struct {
	chain Chain
	// accounts has the purse, those derived from it, and then those that were given.
	accounts []*account
	byName   map[string]*account
	// sent makes each unordered transaction's expiry differ.
	sent time.Duration
}

func newWallet(c Chain, purse cryptotypes.PrivKey, given []cryptotypes.PrivKey) *wallet {
	keys := []cryptotypes.PrivKey{purse}
	for i := range maxAddresses {
		keys = append(keys, secp256k1.GenPrivKeyFromSecret(fmt.Append(purse.Bytes()[:32:32], i)))
	}
	w := &wallet{chain: c, byName: map[string]*account{}}
	for _, key := range append(keys, given...) {
		public := key.PubKey()
		address := sdk.AccAddress(public.Address())
		a := &account{key: key, public: mustPack(public), address: address, name: address.String()}
		w.accounts, w.byName[a.name] = append(w.accounts, a), a
	}
	return w
}

func (w *wallet) purse() *account { return w.accounts[0] }

func (w *wallet) derived(i int) *account { return w.accounts[1+i%maxAddresses] }

func (w *wallet) owns(address string) bool { return w.byName[address] != nil }

func (w *wallet) balance(ctx sdk.Context, a *account) math.Int {
	return w.chain.App().BankKeeper.GetBalance(ctx, a.address, app.Denom).Amount
}

// pool is the mempool's state, in which the transactions that wait have paid their fees and used their sequences.
func (w *wallet) pool() sdk.Context { return w.chain.App().NewContext(true) }

// leastPrice is the node's lowest gas price.
func (w *wallet) leastPrice() math.LegacyDec { return w.pool().MinGasPrices().AmountOf(app.Denom) }

// receipt identifies a transaction that the mempool has admitted.
type receipt struct {
	signer   *account
	sequence uint64
	// expiry is set if it is unordered.
	expiry time.Time
}

// landed reports whether a block has taken the transaction.
func (w *wallet) landed(ctx sdk.Context, r receipt) bool {
	accounts := w.chain.App().AccountKeeper
	if r.expiry.IsZero() {
		sequence, err := accounts.GetSequence(ctx, r.signer.address)
		return err == nil && sequence > r.sequence
	}
	used, err := accounts.ContainsUnorderedNonce(ctx, r.signer.address, r.expiry)
	return err == nil && used
}

// send signs a parcel and offers it.
func (w *wallet) send(ctx sdk.Context, p *parcel) (receipt, error) {
	stored := w.chain.App().AccountKeeper.GetAccount(w.pool(), p.signer.address)
	if stored == nil {
		return receipt{}, sdkerrors.ErrUnknownAddress.Wrap(p.signer.name)
	}
	r := receipt{signer: p.signer}
	body := txtypes.TxBody{Messages: p.msgs, TimeoutHeight: uint64(p.lastHeight)}
	if p.ordered {
		r.sequence = stored.GetSequence()
	} else {
		w.sent++
		r.expiry = ctx.BlockTime().Add(unorderedLife + w.sent)
		body.Unordered, body.TimeoutTimestamp = true, &r.expiry
	}
	direct := &txtypes.ModeInfo_Single_{Single: &txtypes.ModeInfo_Single{Mode: signing.SignMode_SIGN_MODE_DIRECT}}
	info := txtypes.AuthInfo{
		SignerInfos: []*txtypes.SignerInfo{
			{PublicKey: p.signer.public, ModeInfo: &txtypes.ModeInfo{Sum: direct}, Sequence: r.sequence},
		},
		Fee: &txtypes.Fee{Amount: coins(p.fee), GasLimit: p.gas},
	}
	raw := txtypes.TxRaw{
		BodyBytes: must(body.Marshal()), AuthInfoBytes: must(info.Marshal()), Signatures: [][]byte{make([]byte, 64)},
	}
	pad(&raw, p.size)
	document := txtypes.SignDoc{
		BodyBytes: raw.BodyBytes, AuthInfoBytes: raw.AuthInfoBytes,
		ChainId: w.chain.ChainID(), AccountNumber: stored.GetAccountNumber(),
	}
	raw.Signatures[0] = must(p.signer.key.Sign(must(document.Marshal())))
	if raw.Size() > maxTxBytes {
		return r, sdkerrors.ErrTxTooLarge
	}
	return r, w.chain.Offer(must(raw.Marshal()))
}

// pad brings a transaction to within a few bytes of a size, and not over it.
func pad(raw *txtypes.TxRaw, size int) {
	const framing = 16 // a tag and a length here, and the same again in a block
	if missing := size - raw.Size() - framing; missing > 0 {
		raw.BodyBytes = protowire.AppendTag(raw.BodyBytes, paddingField, protowire.BytesType)
		raw.BodyBytes = protowire.AppendBytes(raw.BodyBytes, make([]byte, missing))
	}
}

// transfer returns the parcel in which the purse pays what the signers of others lack, or nil if none lacks
// anything. Such a signer gets enough to pay its fees that many times.
func (w *wallet) transfer(parcels []*parcel, times int64) *parcel {
	send, total := &banktypes.MsgMultiSend{}, math.ZeroInt()
	for _, a := range w.accounts[1:] {
		if !slices.ContainsFunc(parcels, func(p *parcel) bool { return p.signer == a }) {
			continue
		}
		fees, costs := math.ZeroInt(), math.OneInt()
		for _, p := range parcels {
			if p.signer == a {
				fees, costs = fees.Add(p.fee), costs.Add(p.cost)
			}
		}
		if held := w.balance(w.pool(), a); held.LT(fees.Add(costs)) {
			amount := fees.MulRaw(times).Add(costs).Sub(held).AddRaw(pocketMoney)
			send.Outputs, total = append(send.Outputs, banktypes.NewOutput(a.address, coins(amount))), total.Add(amount)
		}
	}
	if len(send.Outputs) == 0 {
		return nil
	}
	send.Inputs = []banktypes.Input{banktypes.NewInput(w.purse().address, coins(total))}
	gas := 2*anteGas + gasPerTransfer*uint64(len(send.Outputs))
	return &parcel{
		signer: w.purse(), msgs: []*codectypes.Any{mustPack(send)}, gas: gas, fee: highFee.given(gas, w.leastPrice()),
		cost: total,
	}
}
