package keeper_test

import (
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"testing"

	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/internal/harness/apptest"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// reader is an account with one reading key.
type reader struct {
	*network
	address string
	private ed25519.PrivateKey
	id      types.ReadingKeyID
}

func (n *network) reader(address, name string, funds int64) *reader {
	seed := sha256.Sum256([]byte(name))
	r := &reader{network: n, address: address, private: ed25519.NewKeyFromSeed(seed[:])}
	r.setKey(0, 0)
	if funds > 0 {
		n.mustSend(&types.MsgFundReads{Sender: address, Amount: unil(funds)})
	}
	return r
}

func (r *reader) setKey(limit uint64, expiry types.Epoch) {
	result := must(r.run(r.Context(), &types.MsgSetReadingKey{Owner: r.address, PublicKey: r.private[32:], Cap: limit, ExpiryEpoch: expiry}))
	var response types.MsgSetReadingKeyResponse
	require.NoError(r.t, response.Unmarshal(result.MsgResponses[0].Value))
	r.id = response.Key.Id
}

func (r *reader) voucher(provider string, total uint64) types.Voucher {
	v := types.Voucher{KeyId: r.id, Total: total, Signer: 7}
	v.Signature = ed25519.Sign(r.private, v.SignBytes(r.Context().ChainID(), r.address, provider))
	return v
}

func (r *reader) account() *types.QueryReadsResponse {
	return must(r.queries().Reads(r.Context(), &types.QueryReadsRequest{Owner: r.address}))
}

func (n *network) redemption(provider string, vouchers ...types.Voucher) *types.MsgRedeemVouchers {
	return &types.MsgRedeemVouchers{Sender: n.owner.String(), Provider: provider, Vouchers: vouchers}
}

// redeem returns what the provider has earned by it.
func (n *network) redeem(provider string, vouchers ...types.Voucher) int64 {
	n.t.Helper()
	before := n.provider(provider)
	n.mustSend(n.redemption(provider, vouchers...))
	after := n.provider(provider)
	require.EqualValues(n.t, after.ReadEarnings-before.ReadEarnings, after.Earnings.Sub(before.Earnings).Int64())
	n.audit()
	return int64(after.ReadEarnings - before.ReadEarnings)
}

func TestVouchersPayARunningTotalOnce(t *testing.T) {
	n := newNetwork(t, 2, nil)
	r, first, second := n.reader(n.user.String(), "a", 1000), n.providers[0], n.providers[1]
	require.EqualValues(t, 100, n.redeem(first, r.voucher(first, 100)))
	require.Zero(t, n.redeem(first, r.voucher(first, 100), r.voucher(first, 40)))
	require.EqualValues(t, 50, n.redeem(first, r.voucher(first, 120), r.voucher(first, 150)))
	require.EqualValues(t, 30, n.redeem(second, r.voucher(second, 30)))
	require.EqualValues(t, 820, r.account().Balance.Amount.Int64())
	n.requireRoundTrip()
	require.Zero(t, n.redeem(first, r.voucher(first, 150)), "the totals are in the genesis")
}

func TestVoucherIsBoundToItsChainReaderProviderAndTotal(t *testing.T) {
	n := newNetwork(t, 2, nil)
	r, provider := n.reader(n.user.String(), "a", 1000), n.providers[0]
	// Another account names the same public key.
	twin := n.reader(n.owner.String(), "a", 1000)
	resign := func(chain, reader, provider string) func(*types.Voucher) {
		return func(v *types.Voucher) { v.Signature = ed25519.Sign(r.private, v.SignBytes(chain, reader, provider)) }
	}
	for name, tamper := range map[string]func(*types.Voucher){
		"raised":           func(v *types.Voucher) { v.Total++ },
		"another key":      func(v *types.Voucher) { v.KeyId = twin.id },
		"another signer":   func(v *types.Voucher) { v.Signer++ },
		"signature":        func(v *types.Voucher) { v.Signature[0] ^= 1 },
		"short signature":  func(v *types.Voucher) { v.Signature = v.Signature[1:] },
		"another chain":    resign("other", r.address, provider),
		"another reader":   resign(n.Context().ChainID(), twin.address, provider),
		"another provider": resign(n.Context().ChainID(), r.address, n.providers[1]),
	} {
		v := r.voucher(provider, 100)
		tamper(&v)
		require.ErrorIs(t, n.send(n.redemption(provider, v)), types.ErrUnauthorized, name)
	}
	n.refuse(n.redemption(provider, r.voucher(provider, 1<<63)), types.ErrInvalid, "2^62")
	n.refuse(n.redemption(provider), types.ErrInvalid, "from 1 to 256")
	require.EqualValues(t, 100, n.redeem(provider, r.voucher(provider, 100)))
}

func TestWithdrawalLeavesProvidersTimeAndKillsOldVouchers(t *testing.T) {
	n := newNetwork(t, 1, nil)
	before, provider := n.balance(n.user.String()), n.providers[0]
	r := n.reader(n.user.String(), "a", 1000)
	n.mustSend(&types.MsgWithdrawReads{Owner: r.address})
	n.AdvanceBlocks((types.RedeemEpochs - 1) * epochBlocks)
	r.setKey(0, 1) // An earlier expiry does not hurry it.
	require.EqualValues(t, 100, n.redeem(provider, r.voucher(provider, 100)))
	late := r.voucher(provider, 200)
	n.AdvanceBlocks(epochBlocks + 1)
	require.Equal(t, before-100, n.balance(r.address))
	g := n.export()
	require.Zero(t, len(g.ReadingKeys)+len(g.ReadingBalances)+len(g.ReadTotals))

	again := n.reader(r.address, "a", 1000)
	require.Zero(t, n.redeem(provider, late), "a key that is named again is another key")
	require.EqualValues(t, 5, n.redeem(provider, late, again.voucher(provider, 5)))
}

func TestOverdraftIsPaidFromTheDepositAndCostsAsMuchAgain(t *testing.T) {
	n := newNetwork(t, 3, nil)
	r, own, honest := n.reader(n.user.String(), "a", 1000), n.providers[0], n.providers[1]
	stakers := func() int64 { return n.Balance(authtypes.NewModuleAddress(authtypes.FeeCollectorName)).Int64() }
	before := stakers()
	require.EqualValues(t, 1000, n.redeem(own, r.voucher(own, 1000)))
	require.EqualValues(t, 150, n.redeem(honest, r.voucher(honest, 150)))
	require.EqualValues(t, deposit-300, r.account().Keys[0].Deposit)
	// The reader cannot get the rest of the deposit out whole.
	require.EqualValues(t, deposit/2-150, n.redeem(own, r.voucher(own, 1<<40)))
	require.EqualValues(t, deposit/2, stakers()-before)
	require.True(t, r.account().Keys[0].Expired(n.epoch().Number))
}

func TestKeyTakesNoMoreOfTheBalanceThanItsCap(t *testing.T) {
	n := newNetwork(t, 1, nil)
	r, provider := n.reader(n.user.String(), "a", 100_000), n.providers[0]
	r.setKey(300, 0)
	require.EqualValues(t, 300+deposit/2, n.redeem(provider, r.voucher(provider, 90_000)))
	require.EqualValues(t, 100_000-300, r.account().Balance.Amount.Int64())
}

func TestReadingStateNeedsCoins(t *testing.T) {
	n := newNetwork(t, 0, nil)
	user := n.user.String()
	n.refuse(&types.MsgFundReads{Sender: n.owner.String(), Owner: user, Amount: unil(deposit - 1)}, types.ErrInvalid, "needs at least")
	n.refuse(&types.MsgWithdrawReads{Owner: user}, types.ErrNothingOwed, "empty")
	n.refuse(&types.MsgSetReadingKey{Owner: user, PublicKey: []byte{1}}, types.ErrInvalid, "32 bytes")
	before := n.balance(user)
	n.mustSend(&types.MsgFundReads{Sender: n.owner.String(), Owner: user, Amount: unil(deposit)})
	n.mustSend(&types.MsgWithdrawReads{Owner: user})
	require.Equal(t, before+deposit, n.balance(user), "with no key, nobody can have a voucher")
	for i := range types.MaxReadingKeys {
		n.reader(user, fmt.Sprint(i), 0)
	}
	require.Equal(t, before+deposit-types.MaxReadingKeys*deposit, n.balance(user))
	n.refuse(&types.MsgSetReadingKey{Owner: user, PublicKey: make([]byte, 32)}, types.ErrInvalid, "at most 64")
}

// BenchmarkRedeem gives the gas of signed transactions with 1 and with 100 vouchers, each of another reader.
func BenchmarkRedeem(b *testing.B) {
	const batch = 100
	n := newNetwork(b, 1, nil, apptest.WithAccounts(batch+3))
	provider := n.providers[0]
	var readers []*reader
	for i := range batch {
		readers = append(readers, n.reader(n.Accounts[3+i].String(), fmt.Sprint(i), 1<<30))
	}
	var one, many int64
	for total := uint64(1000); b.Loop(); total += 1000 {
		var vouchers []types.Voucher
		for _, r := range readers {
			vouchers = append(vouchers, r.voucher(provider, total))
		}
		many = n.MustDeliver(n.owner, n.redemption(provider, vouchers...)).GasUsed
		one = n.MustDeliver(n.owner, n.redemption(provider, readers[0].voucher(provider, total+1))).GasUsed
	}
	b.ReportMetric(float64(many)/batch, "gas/voucher")
	b.ReportMetric(float64(one), "gas/alone")
}
