package keeper_test

import (
	"math"
	"strings"
	"testing"

	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/internal/harness/apptest"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func TestRegistrationRefusals(t *testing.T) {
	n := newNetwork(t, 1, nil)
	type msg = types.MsgRegisterProvider
	for text, c := range map[string]struct {
		edit func(*msg)
		want error
	}{
		"is active":           {func(m *msg) { m.Provider = strings.ToUpper(n.providers[0]) }, types.ErrProviderExists},
		"not an address":      {func(m *msg) { m.Provider = "" }, types.ErrInvalid},
		"must look like":      {func(m *msg) { m.Endpoint = "file:///etc/passwd" }, types.ErrInvalid},
		"the limit is 256":    {func(m *msg) { m.Endpoint += strings.Repeat("/a", 200) }, types.ErrInvalid},
		"control characters":  {func(m *msg) { m.Moniker = "a\x1b[2J" }, types.ErrInvalid},
		"from 1 MiB":          {func(m *msg) { m.Capacity = math.MaxUint64 }, types.ErrInvalid},
		"needs 1000000unil":   {func(m *msg) { m.Bond = unil(bond - 1) }, types.ErrBondTooSmall},
		"needs 167772160unil": {func(m *msg) { m.Capacity = 16 << 40 }, types.ErrBondTooSmall},
		"cannot pay":          {func(m *msg) { m.Provider = apptest.NewAccount("poor").String() }, sdkerrors.ErrInsufficientFunds},
	} {
		m := n.registration()
		c.edit(m)
		n.refuse(m, c.want, text)
	}
}

func TestUpdateProvider(t *testing.T) {
	n := newNetwork(t, 12, nil)
	address := n.providers[0]
	n.store(zeros(2), 50)
	more, less := unil(3*bond), unil(2*bond)
	before := n.balance(address)

	n.refuse(&types.MsgUpdateProvider{Provider: n.user.String()}, types.ErrProviderNotFound, n.user.String())
	n.refuse(&types.MsgUpdateProvider{Provider: address, Capacity: mdu.ShardSize}, types.ErrInvalid, "in use")
	n.refuse(&types.MsgUpdateProvider{Provider: address, Capacity: 2 * capacity}, types.ErrBondTooSmall, "needs")
	n.mustSend(&types.MsgUpdateProvider{Provider: address, Endpoint: " https://new.example ", Capacity: 2 * capacity, Bond: &more})
	require.Equal(t, "https://new.example", n.provider(address).Endpoint)
	require.EqualValues(t, 2*bond, before-n.balance(address))

	n.mustSend(&types.MsgUpdateProvider{Provider: address, Bond: &less})
	n.refuse(&types.MsgWithdraw{Provider: address}, types.ErrNothingOwed, "unbonding until epoch")
	n.live(4)
	earned := n.provider(address).Earnings.Int64()
	n.mustSend(&types.MsgWithdraw{Provider: address})
	require.EqualValues(t, bond-earned, before-n.balance(address))
}

func TestPausedProviderGetsNoSlots(t *testing.T) {
	n := newNetwork(t, 12, nil)
	n.mustSend(&types.MsgPauseProvider{Provider: n.providers[3]})
	n.refuse(n.creation(zeros(1), 5), types.ErrTooFewProviders, "11 were found")
	n.mustSend(&types.MsgResumeProvider{Provider: n.providers[3]})
	n.store(zeros(1), 5)
	n.audit()
}

func TestAssignmentIsEven(t *testing.T) {
	n := newNetwork(t, 24, nil)
	for i := range uint64(100) {
		n.create(zeros(i+1), 5)
	}
	for _, address := range n.providers {
		require.InDelta(t, 50, n.provider(address).Slots, 20)
	}
}

func TestLeavingProviderKeepsItsSlotUntilReplaced(t *testing.T) {
	n := newNetwork(t, 12, nil)
	id := n.store(zeros(1), 100)
	leaver := n.deal(id).Slots[4].Provider
	before := n.balance(leaver)
	n.mustSend(&types.MsgLeave{Provider: leaver})
	n.refuse(&types.MsgResumeProvider{Provider: leaver}, types.ErrProviderStatus, "leaving")
	n.live(4)
	require.Equal(t, types.ProviderLeaving, n.provider(leaver).Status)
	require.Equal(t, types.DealActive, n.deal(id).Status)

	successor := n.join()
	n.liveUntil(func() bool { return n.deal(id).Slots[4].Successor == successor })
	require.Equal(t, 12, n.deal(id).Attested())
	n.attest(id, 4)
	require.Equal(t, leaver, n.deal(id).Slots[4].Provider)
	n.liveUntil(func() bool { return n.provider(leaver).Status == types.ProviderLeft })
	require.Equal(t, successor, n.deal(id).Slots[4].Provider)

	p := n.provider(leaver)
	require.Zero(t, p.ProofsMissed)
	n.mustSend(&types.MsgWithdraw{Provider: leaver})
	require.Equal(t, p.Earnings.Int64(), n.balance(leaver)-before, "the bond is still unbonding")
	n.live(4)
	n.mustSend(&types.MsgWithdraw{Provider: leaver})
	require.Equal(t, p.Earnings.Int64()+bond, n.balance(leaver)-before)

	n.refuse(&types.MsgResumeProvider{Provider: leaver}, types.ErrProviderStatus, "register again")
	n.mustSend(&types.MsgRegisterProvider{Provider: leaver, Endpoint: "http://back.example", Capacity: capacity, Bond: unil(bond)})
	n.audit()
}
