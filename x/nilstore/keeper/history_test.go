package keeper_test

import (
	"slices"
	"sync"
	"testing"

	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/query"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/internal/harness/apptest"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// pieces is a sealed segment.
type pieces struct {
	commitment kzg.Commitment
	headers    []segment.PieceHeader
	records    []*mdu.Shard
}

func (p *pieces) sample(s types.Sample) (*kzg.Blob, []byte) {
	return &p.records[s.Slot][s.Row], p.headers[s.Slot].Bytes()
}

// densePieces has two source records, which are two shards of the dense file.
var densePieces = sync.OnceValue(func() *pieces {
	unit := dense().unit
	p := &pieces{records: []*mdu.Shard{&unit.Shards[0], &unit.Shards[1], {}, {}}}
	sources := make([]segment.Commitments, 2)
	for i := range sources {
		for row := range mdu.Rows {
			sources[i][row] = unit.Header.Row(row)[i]
		}
	}
	bytes := [][]byte{p.records[0].Bytes(), p.records[1].Bytes(), p.records[2].Bytes(), p.records[3].Bytes()}
	must(0, must(segment.Code(2)).Extend(bytes[:2], bytes[2:]))
	var err error
	p.commitment, p.headers, err = segment.Seal(committer, sources)
	return must(p, err)
})

// zeroPieces serves for any number of records of zeros: their polynomial is a constant.
var zeroPieces = sync.OnceValue(func() *pieces {
	var zero segment.Commitments
	for i := range zero {
		zero[i] = kzg.ZeroCommitment()
	}
	commitment, headers, err := segment.Seal(committer, []segment.Commitments{zero})
	return &pieces{must(commitment, err), slices.Repeat(headers[:1], segment.MaxPieces), slices.Repeat([]*mdu.Shard{{}}, segment.MaxPieces)}
})

func (n *network) history() types.HistoryState {
	return must(n.queries().History(n.Context(), &types.QueryHistoryRequest{})).History
}

func (n *network) segment(index uint64) *types.QuerySegmentResponse {
	return must(n.queries().Segment(n.Context(), &types.QuerySegmentRequest{Index: index}))
}

// nextHeader covers the next three blocks, and waits until they are deep enough.
func (n *network) nextHeader(p *pieces) segment.Header {
	header := segment.Header{Index: n.history().Segments, Commitment: p.commitment, FirstHeight: 1}
	if header.Index > 0 {
		last := n.segment(header.Index - 1).Segment
		header.Previous = must(last.Header.Parse()).Hash()
		if !last.Superseded {
			header.FirstHeight, header.FirstOffset = last.Header.NextHeight(), last.Header.LastBytes
		}
	}
	header.LastHeight, header.LastBytes = header.FirstHeight+2, 100*(header.Index%2)
	for n.Height() < header.LastHeight+5 {
		n.AdvanceBlocks(1)
		n.prove()
	}
	return header
}

func (n *network) vote(validator int, header segment.Header) *types.MsgSubmitSegment {
	return &types.MsgSubmitSegment{Validator: n.Validators[validator].String(), Header: types.NewSegmentHeader(header)}
}

// archive stores the next segment and lets the block hook assign its pieces.
func (n *network) archive(p *pieces) types.DealID {
	header := n.nextHeader(p)
	for i := range n.Validators {
		n.mustSend(n.vote(i, header))
	}
	id := n.segment(header.Index).Deal.Id
	n.data[id] = p
	n.AdvanceBlocks(1)
	return id
}

func TestSegmentNeedsMoreThanTwoThirds(t *testing.T) {
	n := newNetwork(t, 0, nil, apptest.WithValidators(6))
	header := n.nextHeader(densePieces())
	wrong := header
	wrong.Commitment = zeroPieces().commitment
	n.mustSend(n.vote(0, wrong))
	for _, validator := range []int{1, 2, 3, 4, 4, 4} {
		n.mustSend(n.vote(validator, header))
	}
	require.Zero(t, n.history().Segments, "exactly two thirds is not enough")
	n.requireRoundTrip()

	n.MustDeliver(n.Validators[5].Account, n.vote(5, header))
	require.Equal(t, header, must(n.segment(0).Segment.Header.Parse()))
	n.mustSend(n.vote(1, header))
	n.refuse(n.vote(0, wrong), types.ErrWrongSegment, "another header")
	require.EqualValues(t, 1, n.history().Segments)
	require.Empty(t, n.export().SegmentVotes)
}

func TestWrongSegmentIsRefused(t *testing.T) {
	n := newNetwork(t, 0, nil)
	n.archive(zeroPieces())
	n.archive(zeroPieces())
	good := n.nextHeader(zeroPieces())
	type msg = types.MsgSubmitSegment
	for text, c := range map[string]struct {
		edit func(*msg)
		want error
	}{
		"not a bonded validator": {func(m *msg) { m.Validator = n.user.String() }, types.ErrUnauthorized},
		"next index is 2":        {func(m *msg) { m.Header.Index++ }, types.ErrWrongSegment},
		"does not link":          {func(m *msg) { m.Header.Previous = flip(m.Header.Previous, 0) }, types.ErrWrongSegment},
		"of block 6":             {func(m *msg) { m.Header.FirstHeight++ }, types.ErrWrongSegment},
		"at byte 100":            {func(m *msg) { m.Header.FirstOffset = 0 }, types.ErrWrongSegment},
		"is 4 deep, not 5":       {func(m *msg) { m.Header.LastHeight = n.Height() - 4 }, types.ErrWrongSegment},
		"cannot run from":        {func(m *msg) { m.Header.LastHeight, m.Header.LastBytes = m.Header.FirstHeight, 100 }, types.ErrInvalid},
		"segment commitment":     {func(m *msg) { m.Header.Commitment = append([]byte{0x80}, make([]byte, 47)...) }, types.ErrInvalid},
		"48 and 32 bytes":        {func(m *msg) { m.Header.Commitment = nil }, types.ErrInvalid},
	} {
		m := n.vote(0, good)
		c.edit(m)
		n.refuse(m, c.want, text)
	}

	for height, index := range map[int64]uint64{1: 0, 3: 0, 4: 1, 6: 1} {
		require.Equal(t, index, must(n.queries().SegmentAt(n.Context(), &types.QuerySegmentAtRequest{BlockHeight: height})).Segment.Header.Index)
	}
	for _, height := range []int64{-1, 0, 7} {
		_, err := n.queries().SegmentAt(n.Context(), &types.QuerySegmentAtRequest{BlockHeight: height})
		require.Equal(t, codes.NotFound, status.Code(err))
	}
}

func shares(d *types.Deal) (counts []int) {
	byProvider := map[string]int{}
	for _, slot := range d.Slots {
		if slot.Provider != "" {
			byProvider[slot.Provider]++
		}
	}
	for _, count := range byProvider {
		counts = append(counts, count)
	}
	return counts
}

func fullSize(p *types.Params) { p.SegmentRecords = types.MaxSegmentRecords }

func TestPiecesAreSpreadEvenly(t *testing.T) {
	for providers, most := range map[int]int{3: 32, 8: 32, 13: 20, 300: 1} {
		n := newNetwork(t, providers, fullSize)
		counts := shares(n.deal(n.archive(zeroPieces())))
		require.Len(t, counts, min(providers, 256))
		require.Equal(t, most, slices.Max(counts))
		require.GreaterOrEqual(t, slices.Min(counts), most-1)
	}
}

func TestBlocksAreRetainedUntilEverySegmentBeforeIsProved(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
	n := newNetwork(t, 13, func(p *types.Params) { p.SegmentRecords, p.FillBlocks = 6, 1000 })
	first, second := n.archive(zeroPieces()), n.archive(zeroPieces())
	retained := func() int64 {
		n.live(3)
		return must(n.App.NilstoreKeeper.RetainHeight(n.Context()))
	}
	n.attest(second, upTo(12)...)
	n.attest(first, upTo(9)...)
	require.Zero(t, retained())
	n.attest(first, 9)
	tenth := n.deal(first).Slots[9].Provider
	n.down[tenth] = true
	require.Zero(t, retained(), "the tenth piece is attested, but its provider has not proved it")
	n.down[tenth] = false
	require.EqualValues(t, 6, retained(), "block 6 is archived only in part")
	n.refuse(&types.MsgTopUpDeal{Sender: n.user.String(), DealId: first, Amount: unil(100)}, types.ErrDealStatus, "history")
	require.EqualValues(t, 1, n.create(zeros(1), 5))
	for _, reverse := range []bool{false, true} {
		require.Len(t, must(n.queries().Deals(n.Context(), &types.QueryDealsRequest{Pagination: &query.PageRequest{Reverse: reverse}})).Deals, 1)
	}
	n.refuse(&types.MsgCancelDeal{DealId: first}, types.ErrDealStatus, "history")
	n.requireRoundTrip()

	n.Chain = n.Reimport(app.ExportOptions{ZeroHeight: true})
	require.Zero(t, retained(), "the new chain's blocks are not archived")
	n.attest(n.archive(zeroPieces()), upTo(12)...)
	require.EqualValues(t, 4, retained())
}

func TestHistoryIsProvedAndPaidFromFees(t *testing.T) {
	n := newNetwork(t, 12, nil)
	id := n.archive(densePieces())
	n.repair()
	n.store(dense(), 100)
	holder := n.deal(id).Slots[3].Provider
	n.providers = []string{holder}
	require.NoError(t, n.App.BankKeeper.SendCoinsFromAccountToModule(n.Context(), n.user.Address, authtypes.FeeCollectorName, sdk.NewCoins(unil(1000))))
	n.live(1)
	require.EqualValues(t, 100, n.history().Pool.Int64(), "a tenth of fees and nothing of inflation")

	n.nextEpoch()
	challenge := n.challenge(holder)
	ofHistory := slices.IndexFunc(challenge.Samples, func(s types.Sample) bool { return s.DealId.IsHistory() })
	require.GreaterOrEqual(t, ofHistory, 0)
	require.True(t, slices.ContainsFunc(challenge.Samples, func(s types.Sample) bool { return !s.DealId.IsHistory() }))
	good := n.proof(holder, challenge)
	own, other := densePieces().headers[3], densePieces().headers[2]
	wrongWitness, wrongCommitment := own, own
	wrongWitness.Witness = other.Witness
	wrongCommitment.Commitments[(challenge.Samples[ofHistory].Row+1)%8] = other.Commitments[0]
	for _, header := range []segment.PieceHeader{other, wrongWitness, wrongCommitment} {
		tampered := *good
		tampered.Evidence = slices.Clone(good.Evidence)
		tampered.Evidence[ofHistory] = header.Bytes()
		n.refuse(&tampered, types.ErrInvalidProof, "does not belong to the segment")
	}
	n.mustSend(good)
	require.EqualValues(t, 2, n.provider(holder).Earnings.Int64(), "a shard of a deal and a piece, at one price")
	require.EqualValues(t, 99, n.history().Pool.Int64())
	n.audit()
}

func TestHistoryOutlivesAThirdOfItsProviders(t *testing.T) {
	n := newNetwork(t, 12, func(p *types.Params) { p.SegmentRecords = 24 })
	id := n.archive(zeroPieces())
	n.repair()
	for _, address := range n.providers[:4] {
		n.down[address] = true
	}
	n.liveUntil(func() bool { return n.deal(id).Good() == 32 })
	require.Equal(t, types.DealDegraded, n.deal(id).Status)
	n.repairUntil(func() bool { return n.deal(id).Status == types.DealActive })
	require.Equal(t, slices.Repeat([]int{6}, 8), shares(n.deal(id)))
	n.live(3)
	var bounties int64
	for _, address := range n.providers[4:] {
		require.Zero(t, n.provider(address).ProofsMissed)
		bounties += n.provider(address).Earnings.Int64()
	}
	require.EqualValues(t, 16*shardSlash, bounties)
	require.Zero(t, n.provider(n.providers[0]).Used)
}

func TestHistoryIsNeverLost(t *testing.T) {
	n := newNetwork(t, 12, func(p *types.Params) { p.LostAfterEpochs = 2 })
	id := n.archive(zeroPieces())
	n.repair()
	n.setDown(true, n.providers...)
	n.live(12)
	require.Equal(t, "stalled", n.deal(id).Word())
	n.setDown(false, n.providers...)
	n.live(4)
	require.Equal(t, "active", n.deal(id).Word())
	require.EqualValues(t, 1, n.history().Secured)
	n.requireNobodySlashed()
}
