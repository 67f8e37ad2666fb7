package blockspace

import (
	"math/big"

	cmttypes "github.com/cometbft/cometbft/types"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
	authsigning "github.com/cosmos/cosmos-sdk/x/auth/signing"
	"github.com/cosmos/cosmos-sdk/x/authz"
)

// account is an address's bytes.
type account string

// maxTxBytes is the largest transaction that CometBFT relays by default.
const maxTxBytes = 1 << 20

// tx is a decoded transaction, and what the pool knows of it.
type tx struct {
	authsigning.Tx
	raw     []byte
	key     cmttypes.TxKey
	needs   room
	fee     math.Int
	price   float64
	signers []account
	payer   account

	// verified says that its signatures have been checked.
	verified bool
	// height is that of the last block when it arrived.
	height int64
	// brief says that it arrived with little life left, and large that a block with many duties has
	// no room for it.
	brief, large bool
	// duty is set while it has a place in the reserve.
	duty *duty

	standing
}

// standing is a transaction's place, which is worked out each time that it enters a pool.
type standing struct {
	// arrival counts up, and rank is the price by which it is ordered.
	arrival int
	rank    float64
	// turn is the number of transactions before it in its lane, or else of its payer's. It has had
	// that turn since the block at turnSince.
	turn, turnSince int64
	// behind says that it waits for an earlier sequence number, and stuck that one of those is brief
	// or large.
	behind, stuck bool
	// firm tells a real offer from one that could push others out of the pool and never pay.
	firm bool
}

// nonce is what the chain lets only one unordered transaction have.
type nonce struct {
	signer   account
	unixNano int64
}

func (s *Space) decode(raw []byte) (t *tx, err error) {
	defer recoverTo(&err)
	decoded, err := s.chain.Decode(raw)
	if err != nil {
		return nil, sdkerrors.ErrTxDecode.Wrap(err.Error())
	}
	signed, ok := decoded.(authsigning.Tx)
	if !ok || len(decoded.GetMsgs()) == 0 {
		return nil, sdkerrors.ErrInvalidRequest.Wrap("must contain at least one message")
	}
	if basic, ok := decoded.(sdk.HasValidateBasic); ok {
		if err := basic.ValidateBasic(); err != nil {
			return nil, err
		}
	}
	if err := s.validate(decoded.GetMsgs()); err != nil {
		return nil, err
	}
	signers, err := signed.GetSigners()
	if err != nil {
		return nil, err
	}
	t = &tx{
		Tx: signed, raw: raw, key: cmttypes.Tx(raw).Key(), payer: account(signed.FeePayer()), fee: math.ZeroInt(),
		needs: room{signed.GetGas(), cmttypes.ComputeProtoSizeForTxs([]cmttypes.Tx{raw})},
	}
	for _, signer := range signers {
		t.signers = append(t.signers, account(signer))
	}
	for _, coin := range signed.GetFee() {
		if coin.Denom == s.chain.Denom {
			t.fee = coin.Amount
		}
	}
	fee, _ := new(big.Float).SetInt(t.fee.BigInt()).Float64()
	t.price = fee / float64(max(t.needs.gas, 1))
	t.rank = t.price
	return t, nil
}

// validate makes the checks that a block makes before it takes the fee. They need no state, so once
// is enough.
func (s *Space) validate(msgs []sdk.Msg) error {
	for _, msg := range msgs {
		if basic, ok := msg.(sdk.HasValidateBasic); ok {
			if err := basic.ValidateBasic(); err != nil {
				return err
			}
		}
		if s.chain.Router.Handler(msg) == nil {
			return sdkerrors.ErrUnknownRequest.Wrapf("no message handler found for %T", msg)
		}
	}
	return nil
}

// nonce reports false for a transaction that has a sequence number, or several signers.
func (t *tx) nonce() (nonce, bool) {
	if !t.GetUnordered() || len(t.signers) != 1 {
		return nonce{}, false
	}
	return nonce{t.signers[0], t.GetTimeoutTimeStamp().UnixNano()}, true
}

// signersOf lists the accounts that msgs act for, directly or through grants.
func (s *Space) signersOf(msgs []sdk.Msg) (accounts []account) {
	for _, msg := range msgs {
		signers, _, _ := s.chain.Codec.GetMsgV1Signers(msg) // A message that has none cannot run.
		for _, signer := range signers {
			accounts = append(accounts, account(signer))
		}
		if exec, ok := msg.(*authz.MsgExec); ok {
			inner, _ := exec.GetMessages()
			accounts = append(accounts, s.signersOf(inner)...)
		}
	}
	return accounts
}
