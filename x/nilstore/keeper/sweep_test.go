package keeper_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	dbm "github.com/cosmos/cosmos-db"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/internal/harness/apptest"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/merkle"
	"github.com/nilchain/nilchain/x/nilstore/crypto/possession"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

type sweepID struct {
	provider string
	epoch    types.Epoch
}

// testSweep is what a provider that the test plays has committed to.
type testSweep struct {
	shards []types.SweptShard
	values []possession.ShardValues
	roots  []merkle.Hash
}

func sweeping(share uint64) func(*types.Params) {
	return func(p *types.Params) { p.SweepsFromEpoch, p.SweepEpochs = 1, share }
}

func (n *network) sweptShards(address string, count uint64) (shards []types.SweptShard) {
	for uint64(len(shards)) < count {
		page := must(n.queries().Sweep(n.Context(), &types.QuerySweepRequest{Address: address, First: uint64(len(shards))}))
		require.NotEmpty(n.t, page.Shards)
		shards = append(shards, page.Shards...)
	}
	return shards
}

// withSweeps adds the root and the opening. A provider that has skipped a sampled shard has no opening to send.
func (n *network) withSweeps(msg *types.MsgSubmitProof, c *types.Challenge) *types.MsgSubmitProof {
	if c.Sweep != nil {
		sweep := n.evaluate(msg.Provider, c.Sweep)
		root := merkle.Root(sweep.roots)
		n.sweeps[sweepID{msg.Provider, c.Epoch}], msg.SweepRoot = sweep, root[:]
	}
	if c.Opening != nil {
		if opening, honest := n.opening(msg.Provider, c.Opening); honest {
			msg.Opening = opening
		}
	}
	return msg
}

func (n *network) evaluate(address string, c *types.SweepChallenge) *testSweep {
	sweep, at := &testSweep{shards: n.sweptShards(address, c.Shards)}, must(kzg.NewEvaluator(kzg.Scalar(c.Point)))
	known := map[*kzg.Blob]kzg.Scalar{}
	for position, shard := range sweep.shards {
		var values possession.ShardValues
		for row := range uint32(mdu.Rows) {
			blob, _ := n.data[shard.DealId].sample(types.Sample{Slot: shard.Slot, Mdu: shard.Mdu, Row: row})
			if _, done := known[blob]; !done {
				known[blob] = must(at.Evaluate(blob))
			}
			if values[row] = known[blob]; n.skips[address] != nil && n.skips[address](position) {
				values[row] = kzg.Scalar{31: 1}
			}
		}
		sweep.values, sweep.roots = append(sweep.values, values), append(sweep.roots, values.Root())
	}
	return sweep
}

func (n *network) opening(address string, c *types.OpeningChallenge) (_ *types.SweepOpening, honest bool) {
	sweep, opening := n.sweeps[sweepID{address, c.Epoch}], &types.SweepOpening{Answers: make([]types.SweepAnswer, len(c.Samples))}
	var blobs []*kzg.Blob
	honest = true
	for i, sample := range c.Samples {
		if sample.Excused {
			continue
		}
		position, row := int(sample.Position), int(sample.Blob.Row)
		require.Equal(n.t, sweep.shards[position], types.SweptShard{DealId: sample.Blob.DealId, Slot: sample.Blob.Slot, Mdu: sample.Blob.Mdu},
			"the opening asks for what was swept")
		blob, evidence := n.data[sample.Blob.DealId].sample(sample.Blob)
		values := sweep.values[position]
		opening.Answers[i] = types.SweepAnswer{Evidence: evidence, Value: values[row][:], Path: values.Path(row, sweep.roots, position)}
		blobs, honest = append(blobs, blob), honest && values[row] != kzg.Scalar{31: 1}
	}
	if len(blobs) > 0 {
		proof, _ := open(blobs, c.Weight, c.Sweep.Point)
		opening.Proof = proof[:]
	}
	return opening, honest
}

// proveOnly runs epochs in which just those providers prove, which spares the arithmetic of the others.
func (n *network) proveOnly(epochs int, addresses ...string) {
	for range epochs {
		n.nextEpoch()
		for _, address := range addresses {
			if c := n.challenge(address); c != nil {
				n.mustSend(n.proof(address, c))
			}
		}
	}
}

func TestSweepHoldsThePayUntilItIsOpened(t *testing.T) {
	n := newNetwork(t, 12, sweeping(4))
	n.store(zeros(10), 6)
	address := n.providers[0]
	n.live(1)
	for epoch := range 6 {
		n.nextEpoch()
		c := n.challenge(address)
		require.EqualValues(t, 3, c.Sweep.Shards, "a quarter of 10, rounded up")
		require.Equal(t, epoch >= 2, c.Opening != nil)
		n.prove()
		n.audit()
		p := n.provider(address)
		require.EqualValues(t, max(epoch-1, 0), p.SweepsAccepted)
		require.EqualValues(t, 10*p.SweepsAccepted, p.Earnings.Int64())
	}
	n.requireRoundTrip()
	n.live(4)
	p := n.provider(address)
	require.EqualValues(t, 60, p.Earnings.Int64(), "the last two are paid though nothing is left to open")
	require.Zero(t, p.SweepsFailed+p.ProofsMissed+uint64(p.DueEpoch))
	require.Empty(t, n.export().Sweeps)
}

func TestOpeningRefusesEveryTampering(t *testing.T) {
	n := newNetwork(t, 12, func(p *types.Params) { sweeping(1)(p); p.MaxMisses, p.MissWindowEpochs = 20, 30 })
	address := n.deal(n.store(dense(), 100)).Slots[9].Provider
	n.store(zeros(1), 100)
	n.nextEpoch()
	n.proveOnly(2, address)
	n.nextEpoch()
	c := n.challenge(address)
	honest := must(n.proof(address, c).Marshal())
	for name, tamper := range map[string]func(*types.MsgSubmitProof, []types.SweepAnswer){
		"value":             func(_ *types.MsgSubmitProof, a []types.SweepAnswer) { a[15].Value[31] ^= 1 },
		"short value":       func(_ *types.MsgSubmitProof, a []types.SweepAnswer) { a[0].Value = a[0].Value[1:] },
		"path":              func(_ *types.MsgSubmitProof, a []types.SweepAnswer) { a[3].Path[len(a[3].Path)-1] ^= 1 },
		"short path":        func(_ *types.MsgSubmitProof, a []types.SweepAnswer) { a[3].Path = a[3].Path[32:] },
		"ragged path":       func(_ *types.MsgSubmitProof, a []types.SweepAnswer) { a[3].Path = a[3].Path[1:] },
		"evidence":          func(_ *types.MsgSubmitProof, a []types.SweepAnswer) { a[7].Evidence[5] ^= 1 },
		"unexcused gap":     func(_ *types.MsgSubmitProof, a []types.SweepAnswer) { a[2] = types.SweepAnswer{} },
		"too few answers":   func(m *types.MsgSubmitProof, a []types.SweepAnswer) { m.Opening.Answers = a[1:] },
		"the proof's proof": func(m *types.MsgSubmitProof, _ []types.SweepAnswer) { m.Opening.Proof = m.Proof },
		"no proof":          func(m *types.MsgSubmitProof, _ []types.SweepAnswer) { m.Opening.Proof = nil },
		"short root":        func(m *types.MsgSubmitProof, _ []types.SweepAnswer) { m.SweepRoot = m.SweepRoot[1:] },
	} {
		var msg types.MsgSubmitProof
		require.NoError(t, msg.Unmarshal(honest))
		tamper(&msg, msg.Opening.Answers)
		require.ErrorIs(t, n.send(&msg), types.ErrInvalidProof, name)
	}
	n.mustSend(n.proof(address, c))

	// A wrong value that is under the root is caught by the KZG opening.
	n.skips[address] = func(int) bool { return true }
	n.proveOnly(2, address)
	n.nextEpoch()
	c = n.challenge(address)
	msg := n.proof(address, c)
	msg.Opening, _ = n.opening(address, c.Opening)
	n.refuse(msg, types.ErrInvalidProof, "the opening")
}

func TestProviderThatSkipsAQuarterOfItsSweepsIsReplacedUnpaid(t *testing.T) {
	n := newNetwork(t, 12, sweeping(1))
	id := n.store(zeros(32), 100)
	cheat := n.deal(id).Slots[3].Provider
	n.skips[cheat] = func(position int) bool { return position%4 == 0 }
	heir := n.join()
	n.repairUntil(func() bool { return n.deal(id).Slots[3].Provider == heir })
	p := n.provider(cheat)
	require.Zero(t, p.ProofsMissed, "it has passed every proof")
	require.LessOrEqual(t, p.Earnings.Int64(), int64(32), "it has a chance of 1% in each epoch")
	require.Equal(t, types.ProviderJailed, p.Status)
	require.EqualValues(t, bond-32*shardSlash, p.Bond.Int64())
}

func TestSuccessorThatHasNotRebuiltFailsItsTrial(t *testing.T) {
	n := newNetwork(t, 12, sweeping(720))
	id := n.store(zeros(20), 100)
	old, diskless := n.deal(id).Slots[3].Provider, n.join()
	n.down[old], n.skips[diskless] = true, func(int) bool { return true }
	n.repairUntil(func() bool { return n.deal(id).Slots[3].StandbyMissed })
	require.EqualValues(t, 1, n.provider(diskless).SweepsFailed)
	for id, sweep := range n.sweeps {
		if id.provider == diskless {
			require.Len(t, slices.Compact(slices.Clone(sweep.shards)), 20, "a trial sweeps every shard")
		}
	}
	require.Equal(t, old, n.deal(id).Slots[3].Provider)
	require.Zero(t, n.provider(diskless).Earnings.Int64())

	// Its next trial begins in the following epoch.
	delete(n.skips, diskless)
	n.liveUntil(func() bool { return n.deal(id).Slots[3].Provider == diskless })
	require.EqualValues(t, 20*shardSlash, n.provider(diskless).Earnings.Int64())
}

func TestLargeTrialIsSweptInPart(t *testing.T) {
	n := newNetwork(t, 12, sweeping(720))
	id := n.store(zeros(500), 100)
	n.mustSend(&types.MsgLeave{Provider: n.deal(id).Slots[0].Provider})
	heir := n.join()
	n.repairUntil(func() bool { return n.deal(id).Slots[0].Provider == heir })
	for id, sweep := range n.sweeps {
		if id.provider == heir {
			require.Len(t, sweep.shards, types.TrialSweepPerBlock*epochBlocks)
			require.True(t, slices.ContainsFunc(sweep.shards, func(s types.SweptShard) bool { return s.Mdu > 250 }))
		}
	}
	require.EqualValues(t, 1, n.provider(heir).SweepsAccepted)
}

// A worker finds its secret by the epoch of its last proof.
func TestProofWithOnlyAnOpeningLeavesNoSecretOwed(t *testing.T) {
	n := newNetwork(t, 12, sweeping(720))
	id := n.store(zeros(1), 100)
	n.mustSend(&types.MsgLeave{Provider: n.deal(id).Slots[0].Provider})
	heir := n.join()
	n.repairUntil(func() bool { return n.deal(id).Slots[0].Provider == heir })
	require.EqualValues(t, 2, n.provider(heir).ProofsAccepted, "its trial's, and the opening")
	require.Empty(t, n.provider(heir).SecretCommitment)
}

func TestSweepIsListedAsItStoodWhileDealsEnd(t *testing.T) {
	n := newNetwork(t, 12, sweeping(1))
	var deals []types.DealID
	for mdus := range uint64(4) {
		deals = append(deals, n.store(zeros(5+mdus), 100))
	}
	address := n.providers[0]
	n.live(2)
	n.nextEpoch()
	count := n.challenge(address).Sweep.Shards
	before := n.sweptShards(address, count)
	for _, id := range deals[:2] {
		n.mustSend(&types.MsgCancelDeal{Owner: n.owner.String(), DealId: id})
	}
	require.Equal(t, before, n.sweptShards(address, count))
	// The next epoch's sweep has them too, and its opening must agree with its list.
	n.prove()
	n.live(4)
	require.Zero(t, n.provider(address).SweepsFailed)
}

func TestEndedAndStalledDealsFailNoSweep(t *testing.T) {
	n := newNetwork(t, 12, sweeping(1))
	short := n.store(zeros(8), 100)
	n.store(zeros(9), 100)
	address := n.providers[0]
	n.live(3)
	n.mustSend(&types.MsgCancelDeal{Owner: n.owner.String(), DealId: short})
	n.nextEpoch()
	samples := n.challenge(address).Opening.Samples
	for _, sample := range samples {
		require.Equal(t, sample.Blob.DealId == short, sample.Excused)
	}
	require.True(t, slices.ContainsFunc(samples, func(s types.SweepSample) bool { return s.Excused }))
	n.prove()
	n.live(3)
	require.Zero(t, n.provider(address).SweepsFailed)

	// While the deal is stalled it cannot mend a shard. That is not held against it once the deal has recovered.
	n.setDown(true, n.providers[1:6]...)
	n.liveUntil(n.stalled(short + 1))
	n.skips[address] = func(int) bool { return true }
	n.setDown(false, n.providers[1:6]...)
	n.liveUntil(func() bool { n.NextBlock(); return !n.deal(short + 1).Stalled() })
	delete(n.skips, address)
	n.live(3)
	require.Zero(t, n.provider(address).SweepsFailed)
	n.requireNobodySlashed()
}

func TestOutageCostsOneMissAnEpochAndEndsWithAnOpening(t *testing.T) {
	n := newNetwork(t, 12, sweeping(720))
	n.store(zeros(1), 100)
	address := n.providers[0]
	n.live(4)
	n.down[address] = true
	n.live(3)
	n.down[address] = false
	n.live(2)
	p := n.provider(address)
	require.Equal(t, []uint64{3, 2, 3}, []uint64{p.ProofsMissed, p.SweepsFailed, uint64(len(p.RecentMisses))})
	require.True(t, p.Suspect(), "proofs alone do not clear it")
	n.live(1)
	require.Equal(t, types.ProviderActive, n.provider(address).Status)
}

func TestSweepsBeginWhenGovernanceSays(t *testing.T) {
	n := newNetwork(t, 12, nil)
	n.store(zeros(1), 100)
	address := n.providers[0]
	n.live(2)
	n.nextEpoch()
	early := n.proof(address, n.challenge(address))
	early.SweepRoot = make([]byte, 32)
	n.refuse(early, types.ErrInvalidProof, "no sweep")

	params := testParams()
	params.SweepsFromEpoch = 1
	n.mustSend(&types.MsgUpdateParams{Authority: authority, Params: params})
	require.Nil(t, n.challenge(address).Sweep, "an open challenge does not change")
	n.prove()
	earned := n.provider(address).Earnings

	// The release's message is still a valid proof, but earns nothing.
	n.nextEpoch()
	old := n.proof(address, n.challenge(address))
	old.SweepRoot = nil
	n.mustSend(old)
	p := n.provider(address)
	require.Equal(t, []uint64{3, 1, 1}, []uint64{p.ProofsAccepted, p.SweepsFailed, uint64(len(p.RecentMisses))})
	require.Equal(t, earned, p.Earnings)
	n.audit()
}

// BenchmarkSweepGas compares the gas of a proof with and without a sweep, its bytes included. Each size of slot is just
// over a power of two, which takes the most draws.
func BenchmarkSweepGas(b *testing.B) {
	for _, size := range []struct{ deals, mdus, share int }{{1, 1, 720}, {1, 513, 720}, {1, 513, 1}, {2049, 1, 1}} {
		b.Run(fmt.Sprintf("%d-shards/%d-swept", size.deals*size.mdus, (size.deals*size.mdus+size.share-1)/size.share), func(b *testing.B) {
			var gas [2]float64
			for b.Loop() {
				for i, edit := range []func(*types.Params){nil, sweeping(uint64(size.share))} {
					n := newNetwork(b, 12, edit)
					n.store(zeros(uint64(size.mdus)), 100)
					if size.deals > 1 {
						n.multiply(size.deals)
					}
					address := n.providers[0]
					n.nextEpoch()
					n.proveOnly(2, address)
					n.nextEpoch()
					gas[i] = n.metered(n.proof(address, n.challenge(address)))
				}
			}
			b.ReportMetric(gas[1], "gas")
			b.ReportMetric(gas[1]/gas[0], "x-gas")
		})
	}
}

// BenchmarkSweepListing compares the time to work out a sweep, for each of its shards, among few deals and many. The
// state is on disk.
func BenchmarkSweepListing(b *testing.B) {
	var networks []*network
	for _, deals := range []int{10_000, 1_000_000} {
		n := newNetwork(b, 12, sweeping(types.DefaultParams().SweepEpochs), apptest.WithDB(must(dbm.NewPebbleDB("application", b.TempDir(), nil))))
		n.store(zeros(1), 1000)
		n.stock(n.providers[0], deals)
		n.nextEpoch()
		networks = append(networks, n)
	}
	var each [2][]float64
	for b.Loop() {
		for i, n := range networks {
			// Each epoch has other shards.
			n.nextEpoch()
			shards, began := n.challenge(n.providers[0]).Sweep.Shards, time.Now()
			n.sweptShards(n.providers[0], shards)
			each[i] = append(each[i], time.Since(began).Seconds()/float64(shards))
		}
	}
	few, many := slices.Sorted(slices.Values(each[0]))[b.N/2], slices.Sorted(slices.Values(each[1]))[b.N/2]
	b.ReportMetric(many*1e6, "us/shard")
	b.ReportMetric(many/few, "x-time")
}

// stock gives a provider that many holdings of one shard. It writes only the records that a sweep reads.
func (n *network) stock(address string, holdings int) {
	for first := 1; first < holdings; first += 100_000 {
		require.NoError(n.t, n.App.NilstoreKeeper.Shelve(n.Context(), address, first, min(first+100_000, holdings)))
		n.NextBlock()
	}
}
