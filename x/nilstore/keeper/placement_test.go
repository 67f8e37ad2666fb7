package keeper_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"cosmossdk.io/math"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/nilchain/nilchain/internal/harness/apptest"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// enlist registers a provider with that bond and domain.
func (n *network) enlist(bonded int64, domain string) string {
	msg := n.registration()
	msg.Bond, msg.Domain = unil(bonded), domain
	n.mustSend(msg)
	n.providers = append(n.providers, msg.Provider)
	return msg.Provider
}

func (n *network) enlistMany(count int, bonded int64, domain string) (addresses []string) {
	for range count {
		addresses = append(addresses, n.enlist(bonded, domain))
	}
	return addresses
}

// emptyNetwork has no providers, but accounts for that many.
func emptyNetwork(t testing.TB, accounts int, edit func(*types.Params)) *network {
	return newNetwork(t, 0, edit, apptest.WithAccounts(2+accounts+spares))
}

// freeze waits until the pool as it is now is the one that draws use.
func (n *network) freeze() {
	n.nextEpoch()
	n.nextEpoch()
}

// preview runs messages on a branch, and returns the deal that the last of them creates.
func (n *network) preview(ctx sdk.Context, msgs ...sdk.Msg) types.Deal {
	ctx, _ = ctx.CacheContext()
	var created types.MsgCreateDealResponse
	for _, msg := range msgs {
		require.NoError(n.t, created.Unmarshal(must(n.run(ctx, msg)).MsgResponses[0].Value))
	}
	return must(n.App.NilstoreKeeper.StoredDeal(ctx, created.DealId))
}

// dummy is one of any number of small deals by the second account.
func (n *network) dummy(serial int) *types.MsgCreateDeal {
	f := *zeros(1)
	f.cid.Size -= uint64(serial)
	msg := n.creation(&f, 1)
	msg.Owner = n.user.String()
	return msg
}

func among(addresses, group []string) (count int) {
	for _, address := range addresses {
		if slices.Contains(group, address) {
			count++
		}
	}
	return count
}

func TestNobodyElseCanSteerADraw(t *testing.T) {
	n := newNetwork(t, 100, nil)
	n.freeze()
	victim := n.creation(zeros(130), 720)
	want := n.preview(n.Context(), victim)
	var moves []sdk.Msg
	for serial := range 40 {
		moves = append(moves, n.dummy(serial))
	}
	// The operator raises its bonds, joins the domains of others, reorders its providers and adds one.
	for _, address := range n.providers[85:] {
		moves = append(moves, &types.MsgUpdateProvider{Provider: address, Bond: new(unil(1000 * bond)), Capacity: 2 * capacity, Domain: "victims"},
			&types.MsgPauseProvider{Provider: address}, &types.MsgResumeProvider{Provider: address})
	}
	newcomer := n.registration()
	newcomer.Bond = unil(10_000 * bond)
	moves = append(moves, newcomer, victim)
	for _, from := range []int{0, 17, 39, 40} {
		got := n.preview(n.Context().WithBlockHeight(n.Height()+int64(from)), moves[from:]...)
		require.Equal(t, holders(&want), holders(&got))
	}

	n.create(zeros(1), 5)
	next := n.preview(n.Context(), victim)
	require.NotEqual(t, holders(&want), holders(&next), "the owner's next deal has its own draw")
	n.nextEpoch()
	later := n.preview(n.Context(), victim)
	require.NotEqual(t, holders(&next), holders(&later), "and so has each epoch")
}

// An operator has a fifth of the bond, beside 200 honest providers.
func TestShareOfSlotsFollowsShareOfBond(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
	const draws, honest, honestBond = 10_000, 200, 24 * bond
	for _, addresses := range []int{12, 400} {
		for _, tricks := range []bool{false, true} {
			t.Run(fmt.Sprint(addresses, " addresses, tricks ", tricks), func(t *testing.T) {
				n := emptyNetwork(t, honest+addresses, nil)
				var own []string
				for i := range honest {
					n.enlist(honestBond, "")
					for tricks && len(own) < (i+1)*addresses/honest {
						own = append(own, n.enlist(int64(honest*honestBond/4/addresses), ""))
					}
				}
				own = append(own, n.enlistMany(addresses-len(own), int64(honest*honestBond/4/addresses), "")...)
				n.freeze()
				for serial := 0; tricks && serial < 20; serial++ {
					n.mustSend(n.dummy(serial))
					n.mustSend(&types.MsgPauseProvider{Provider: own[serial%addresses]})
					n.mustSend(&types.MsgResumeProvider{Provider: own[serial%addresses]})
				}
				won := 0
				ctx, _ := n.Context().CacheContext()
				for ordinal := range uint64(draws) {
					won += among(must(n.App.NilstoreKeeper.Draw(ctx, n.owner.String(), 1+ordinal)), own)
				}
				share := float64(won) / (12 * draws)
				t.Logf("%.1f%% of the slots", 100*share)
				// One slot for each address costs 12 large addresses a little.
				require.InDelta(t, 0.195, share, 0.012)
			})
		}
	}
}

func TestTinyProvidersCannotStuffThePool(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
	n := newNetwork(t, 420, nil)
	for _, mdus := range []uint64{2, 3} {
		for _, address := range n.providers[20:] {
			n.mustSend(&types.MsgUpdateProvider{Provider: address, Capacity: (mdus - 1) << 20})
		}
		for range 3 {
			for range 20 {
				d := n.deal(n.create(zeros(mdus), 10))
				require.Equal(t, 12, among(holders(d), n.providers[:20]))
				n.mustSend(&types.MsgCancelDeal{Owner: d.Owner, DealId: d.Id})
			}
			n.live(1)
		}
	}
}

func TestHistoryPiecesFollowBondToo(t *testing.T) {
	n := emptyNetwork(t, 420, fullSize)
	n.enlistMany(20, 80*bond, "")
	tiny := n.enlistMany(400, bond, "")
	n.freeze()
	// From the second segment on, the large providers are busy.
	for range 3 {
		pieces := holders(n.deal(n.archive(zeroPieces())))
		require.NotContains(t, pieces, "")
		require.InDelta(t, 256/5, among(pieces, tiny), 15)
	}
}

func TestDomainHasAThirdOfADealWhereOthersAreFree(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
	n := emptyNetwork(t, 40, nil)
	host := n.enlistMany(20, 10*bond, " Rack-7.Example ")
	require.Equal(t, "rack-7.example", n.provider(host[0]).Domain)
	other := n.enlistMany(6, bond, "b")
	require.Equal(t, 6, among(holders(n.deal(n.store(zeros(1), 100))), host), "two domains share the excess")

	n.enlistMany(10, bond, "")
	n.live(2)
	var id types.DealID
	for mdus := range uint64(10) {
		id = n.store(zeros(2+mdus), 100)
		require.Equal(t, 4, among(holders(n.deal(id)), host))
		require.LessOrEqual(t, among(holders(n.deal(id)), other), 4)
	}

	// Nor does a repair crowd a domain.
	failed := holders(n.deal(id))[slices.IndexFunc(holders(n.deal(id)), func(a string) bool { return n.provider(a).Domain == "" })]
	n.down[failed] = true
	n.repairUntil(func() bool { return !slices.Contains(holders(n.deal(id)), failed) })
	require.Equal(t, 4, among(holders(n.deal(id)), host))

	for _, address := range host {
		n.mustSend(&types.MsgUpdateProvider{Provider: address, Domain: types.NoDomain})
	}
	n.live(1)
	require.Equal(t, 4, among(holders(n.deal(n.store(zeros(20), 100))), host), "the change has yet to count")
	n.live(1)
	require.Greater(t, among(holders(n.deal(n.store(zeros(21), 100))), host), 4)
	for _, domain := range []string{"a b", "-a", "é", strings.Repeat("a", 65)} {
		n.refuse(&types.MsgUpdateProvider{Provider: host[0], Domain: domain}, types.ErrInvalid, "the domain")
	}
}

func TestAvoidedProviderNeverGetsASlot(t *testing.T) {
	n := newNetwork(t, 14, nil)
	order := n.creation(zeros(1), 100)
	avoid := func(addresses ...string) *types.MsgCreateDeal {
		order.Avoid = &types.ProviderList{Providers: addresses}
		return order
	}
	n.refuse(avoid("nobody"), types.ErrInvalid, "the provider to avoid")
	n.refuse(avoid(slices.Repeat(n.providers[:1], 65)...), types.ErrInvalid, "at most 64")
	n.refuse(avoid(n.providers[:3]...), types.ErrTooFewProviders, "11 were found")
	id := must(n.tryCreate(zeros(1), avoid(strings.ToUpper(n.providers[0]), " "+n.providers[1], n.providers[1])))
	require.ElementsMatch(t, n.providers[2:], holders(n.deal(id)))
	n.refuse(&types.MsgReassignSlots{Owner: order.Owner, DealId: id, Slots: []uint32{0}}, types.ErrTooFewProviders, "no other provider")

	n.mustSend(n.commitment(id, zeros(1)))
	n.down[n.providers[2]] = true
	n.attest(id, upTo(12)...)
	n.live(8)
	require.EqualValues(t, 1, n.repairs().WantedSlots)
	n.requireRoundTrip()
	spare := n.join()
	n.repairUntil(func() bool { return slices.Contains(holders(n.deal(id)), spare) })
}

func TestBacklogDoesNotHandRepairsToTinyProviders(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
	n := newNetwork(t, 12, func(p *types.Params) { p.FillBlocks, p.BlocksPerMdu = 100, 100 }, apptest.WithAccounts(200))
	for range 80 {
		n.store(zeros(1), 100)
	}
	n.enlistMany(30, 1000*bond, "")
	tiny := n.enlistMany(100, bond, "")
	n.live(2)
	n.mustSend(&types.MsgLeave{Provider: n.providers[0]})
	n.live(3)
	given := 0
	for _, address := range tiny {
		given += len(n.holdings(address, true))
	}
	// They get from 4 to 12 by the seed, of the 50 that the large ones have no time for.
	require.LessOrEqual(t, given, 16, "they have 0.3% of the bond")
	require.Greater(t, n.repairs().WantedSlots, uint64(33))
}

func TestBondsTooLargeToAddUpAreStillDrawn(t *testing.T) {
	n := newNetwork(t, 140, nil)
	g := n.export()
	for i := range g.Providers {
		g.Providers[i].Listing.Weight = types.MaxWeight
	}
	n.reload(g)
	require.Len(t, n.deal(n.create(zeros(1), 5)).Slots, 12)
	huge := types.NewProvider(0, "", "", "", capacity, math.NewIntWithDecimal(1, 30))
	require.EqualValues(t, types.MaxWeight, huge.DueListing().Weight)
}

// BenchmarkPoolSize compares the gas of creating a deal among 100 and among 10,000 providers.
func BenchmarkPoolSize(b *testing.B) {
	var gas [2]float64
	for i, providers := range []int{100, 10_000} {
		n := emptyNetwork(b, providers, nil)
		for j := range int64(providers) {
			n.enlist(100*bond+j*7919, "")
		}
		n.freeze()
		const deals = 50
		for serial := range deals {
			gas[i] += n.metered(n.dummy(serial)) / deals
		}
	}
	b.ReportMetric(gas[0], "gas/create-of-100")
	b.ReportMetric(gas[1], "gas/create-of-10000")
	b.ReportMetric(gas[1]/gas[0], "x-gas")
}
