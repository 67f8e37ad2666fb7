package opponent

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	gogoproto "github.com/cosmos/gogoproto/proto"
	"github.com/stretchr/testify/require"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// neverAccepted are the messages of the two modules that the opponent cannot get accepted here.
var neverAccepted = []string{
	// Only governance or a validator can send these.
	"nilstore.UpdateParams", "nilstore.SubmitSegment",
	"availability.UpdateParams", "availability.Register", "availability.Withdraw",
	"availability.Attest", "availability.Claim",
	// These need validators to back a payload.
	"availability.Submit", "availability.ProveFraud",
}

func ours(k *kind) bool { return strings.HasPrefix(k.url, "/nilchain.") }

func plainMove(msg sdk.Msg, seed uint64, copies int) *move {
	return &move{kind: kindOf(msg), seed: seed, addresses: 12, copies: copies, rhythm: once, envelope: plainEnvelope}
}

func (a *arena) playMoves(blocks int, moves ...*move) {
	a.play(&tactic{moves: moves}, blocks, func() {})
}

// furnish gives the opponent providers that prove, and active deals on them alone.
func (a *arena) furnish(deals int) {
	proofs := plainMove(&types.MsgSubmitProof{}, 0, eachSubject)
	proofs.preparing, proofs.rhythm = true, everyEpoch
	register := plainMove(&types.MsgRegisterProvider{}, 1, 12)
	register.sober = true
	a.playMoves(10, register)
	for seed := uint64(0); a.countDeals(func(d *types.Deal) bool { return d.EndEpoch > 60 }) < deals; seed++ {
		require.Less(a.tb, seed, uint64(20), a.notes)
		attest := plainMove(&types.MsgAttestSlot{}, seed, eachSubject)
		attest.preparing = true
		create := plainMove(&types.MsgCreateDeal{}, seed, deals)
		create.addresses, create.sober = 1, true
		a.playMoves(10, create, plainMove(&types.MsgCommitMDU{}, seed, eachSubject), attest)
	}
	a.makeUnusualDeals()
	a.playMoves((3+types.OpeningDelay)*epochBlocks, proofs)
}

func TestCatalogHasEveryMessageButThoseOfVoters(t *testing.T) {
	var missing []string
	for _, url := range implementations(sdk.MsgInterfaceProtoName) {
		if len(kindsThat(func(k *kind) bool { return k.url == url })) == 0 {
			missing = append(missing, url[strings.LastIndex(url, ".")+1:])
		}
	}
	slices.Sort(missing)
	require.Equal(t, []string{"MsgCreateValidator", "MsgVote", "MsgVoteWeighted"}, slices.Compact(missing))
}

func TestSeedsDrawEveryMessageOfTheTwoModules(t *testing.T) {
	drawn := map[*kind]bool{}
	for seed := range uint64(500) {
		tactic := drawTactic(seed)
		require.NotContains(t, tactic.String(), "\n")
		for _, m := range tactic.moves {
			drawn[m.kind] = true
		}
	}
	require.Empty(t, kindsThat(func(k *kind) bool { return ours(k) && !drawn[k] }))
}

func TestEveryMessageIsWrittenSoThatItDecodes(t *testing.T) {
	a := newArena(t, purse, maxBond)
	now, p := a.view(), newPlay(a.opponent, &tactic{}, 1)
	for _, k := range catalog() {
		var err error
		// A nested Any may get a type that does not belong there, so one draft that decodes is enough.
		decodes := false
		for seed := range uint64(8) {
			r := newRound(p, &run{move: &move{kind: k, seed: seed, daring: 14 * int(seed), addresses: 1}}, now)
			_, err = decode(r.newDraft(0, 0, []subject{{}}).write())
			decodes = decodes || err == nil
			if ours(k) && seed == 0 {
				require.NoError(t, err, k)
			}
		}
		require.True(t, decodes || k.signer == "authority", "%s: %v", k, err)
	}
}

// Each message is played until a block has run it, after moves that make what it needs.
func TestMostMessagesOfTheTwoModulesSucceed(t *testing.T) {
	a := newArena(t, purse, maxBond)
	a.furnish(6)
	a.submitOnePayload()
	byTurn := func(k *kind) int {
		// These need what others make, or take away what others need.
		last := []string{
			"AnswerDemand", "RenameName", "WithdrawRenewals", "Withdraw", "RecordInclusion",
			"VoidDeal", "Unpin", "CancelDeal", "Leave",
		}
		return slices.Index(last, strings.TrimPrefix(k.String(), "nilstore."))
	}
	kinds := kindsThat(ours)
	slices.SortStableFunc(kinds, func(a, b *kind) int { return byTurn(a) - byTurn(b) })
	var refused []string
	for _, k := range kinds {
		if !a.succeeds(k) {
			refused = append(refused, k.String())
		}
	}
	require.ElementsMatch(t, neverAccepted, refused)
}

func (a *arena) succeeds(k *kind) bool {
	for seed := uint64(0); seed < 12 && a.succeeded[k.url] == 0; seed++ {
		m := &move{kind: k, seed: seed, daring: 30, addresses: 2, rhythm: once, envelope: plainEnvelope}
		m.stingy, m.copies = true, []int{1, eachSubject}[seed%2]
		p := newPlay(a.opponent, &tactic{moves: []*move{m}}, 10)
		a.opponent.plays = []*play{p}
		for a.opponent.Step(); p.runs[0].misses == 0 && !a.opponent.Idle(); {
			a.block()
		}
		a.opponent.Stop()
	}
	return a.succeeded[k.url] > 0
}

// makeUnusualDeals makes deals until one is forged and another is an aggregate.
func (a *arena) makeUnusualDeals() {
	for _, cid := range []string{forgedCID(), smallAggregate().CID().String()} {
		active := func(d *types.Deal) bool { return d.Cid == cid && d.Status.Readable() }
		for seed := uint64(0); a.countDeals(active) == 0; seed++ {
			require.Less(a.tb, seed, uint64(5000))
			create := plainMove(&types.MsgCreateDeal{}, seed, 1)
			attest := plainMove(&types.MsgAttestSlot{}, 0, eachSubject)
			attest.preparing = true
			draft := newRound(newPlay(a.opponent, &tactic{}, 1), &run{move: create}, a.view()).
				newDraft(0, 0, []subject{{}})
			msg := must(decode(draft.write())).(*types.MsgCreateDeal)
			onItsOwn := len(msg.Avoid.GetProviders()) == honestProviders && msg.Slots == 0
			if msg.Cid == cid && msg.Epochs > 60 && onItsOwn && msg.Pin == nil {
				a.playMoves(12, create, plainMove(&types.MsgCommitMDU{}, 0, eachSubject), attest)
			}
		}
	}
}

func (a *arena) bonded() int64 {
	total := math.ZeroInt()
	for _, p := range a.view().providersOf(true) {
		total = total.Add(p.Bond)
	}
	return total.Int64()
}

func TestBondsStayWithinTheLimit(t *testing.T) {
	const limit = 7*leastBond + leastBond/2
	a := newArena(t, purse, limit)
	// These play at once, insist, and wait in the mempool for different times.
	for seed := range uint64(12) {
		m := plainMove([]sdk.Msg{&types.MsgRegisterProvider{}, &types.MsgUpdateProvider{}}[seed%2], seed, 3)
		m.stubborn, m.daring, m.firstAddress, m.rhythm = true, 10*int(seed%4), 3*int(seed), everyEpoch
		m.envelope.wraps, m.envelope.gas = int(seed%3), []gasLimit{enoughGas, enoughGas, halfBlock}[seed%3]
		a.opponent.plays = append(a.opponent.plays, newPlay(a.opponent, &tactic{moves: []*move{m}}, 8+2*int(seed)))
	}
	most := int64(0)
	for !a.opponent.Idle() {
		a.block()
		most = max(most, a.bonded())
	}
	require.LessOrEqual(t, most, int64(limit))
	require.Greater(t, most, int64(limit/2))
}

func TestATacticSpendsAtMostAThirdOfThePurse(t *testing.T) {
	const funds = 4_500_000
	a := newArena(t, funds, maxBond)
	m := plainMove(&types.MsgSetName{}, 0, 100)
	m.sober, m.rhythm, m.envelope.fee = true, everyBlock, highFee
	a.playMoves(16, m)
	left := int64(0)
	for _, address := range a.opponent.Addresses() {
		require.True(t, a.opponent.Owns(address.String()))
		left += a.chain.Balance(address).Int64()
	}
	require.False(t, a.opponent.Owns(a.owner.String()))
	require.GreaterOrEqual(t, left, int64(funds*2/3))
	require.Less(t, left, int64(funds*3/4))
}

func TestPaddedTransactionsAreAdmittedBoundedAndExpire(t *testing.T) {
	a := newArena(t, purse, maxBond)
	m := plainMove(&types.MsgFundRenewals{}, 0, 100)
	m.addresses, m.stingy = maxAddresses, true
	m.envelope = envelope{
		batch: 1, wraps: 2, size: maxTxBytes, gas: enoughGas, fee: leastFee, ordered: true, behind: fullBlock,
	}
	most := 0
	a.play(&tactic{moves: []*move{m}}, 4, func() {
		most = max(most, count(a.chain.Waiting(), func(tx []byte) bool { return len(tx) > maxTxBytes-32 }))
	})
	require.GreaterOrEqual(t, most, 14)
	require.LessOrEqual(t, a.opponent.Sent()[m.kind.url].Offered, maxRoundBytes/maxTxBytes)
	a.block()
	require.Empty(t, a.chain.Waiting())
}

func TestARiderTakesThePadding(t *testing.T) {
	a := newArena(t, purse, maxBond)
	m := plainMove(&types.MsgFundRenewals{}, 0, 5)
	m.sober, m.addresses, m.envelope = true, 3, drawHeaviestEnvelope(newDice(0, ""))
	m.envelope.batch, m.envelope.inField, m.envelope.rider = 1, true, true
	a.opponent.plays = []*play{newPlay(a.opponent, &tactic{moves: []*move{m}}, 10)}
	a.block()
	a.block()
	require.Equal(t, 3, count(a.chain.Waiting(), func(raw []byte) bool {
		msgs := a.messagesOf(raw)
		return len(msgs) == 2 && sdk.MsgTypeURL(msgs[0]) == m.kind.url && gogoproto.Size(msgs[1]) > maxTxBytes-4096
	}), a.notes)
}

func TestAMoveThatTheMempoolRefusesPaysItsWay(t *testing.T) {
	a := newArena(t, purse, maxBond)
	m := plainMove(&types.MsgFundRenewals{}, 0, 3)
	m.envelope.fee, m.sober = noFee, true
	a.playMoves(8, m)
	require.Equal(t, Count{Drafted: 6, Accepted: 6, Offered: 6, Admitted: 3}, a.opponent.Sent()[m.kind.url])
	require.Equal(t, 3, a.succeeded[m.kind.url])
}

func TestTheSameSeedsGiveTheSameBytes(t *testing.T) {
	var small []uint64
	for seed := uint64(0); len(small) < 8; seed++ {
		if tactic := drawTactic(seed); !tactic.large && !slices.ContainsFunc(tactic.moves, isPadded) {
			small = append(small, seed)
		}
	}
	run := func(seeds []uint64) (digest []byte, trace []string) {
		a := newArena(t, purse, maxBond)
		for _, seed := range seeds {
			trace = append(trace, a.opponent.Start(seed, 16))
			a.block()
		}
		for !a.opponent.Idle() {
			a.block()
		}
		require.Greater(t, len(a.notes), len(seeds))
		return a.offered.Sum(nil), append(trace, a.notes...)
	}
	digest, trace := run(small)
	again, traceAgain := run(small)
	require.Equal(t, trace, traceAgain)
	require.Equal(t, digest, again)
	require.NotContains(t, strings.Join(trace, "\n"), ".go:", "a note has the path of a source file")
}

func TestMutateKeepsTheTypesOfMessage(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	kinds := func(t *tactic) (urls []string) {
		for _, m := range t.moves {
			urls = append(urls, m.kind.url)
		}
		return urls
	}
	changed := 0
	for range 100 {
		seed := r.Uint64()
		before, after := drawTactic(seed), drawTactic(Mutate(seed, r))
		require.Equal(t, kinds(before), kinds(after))
		changed += btoi(!slices.EqualFunc(before.moves, after.moves, func(a, b *move) bool { return *a == *b }))
	}
	require.Greater(t, changed, 80)
}
