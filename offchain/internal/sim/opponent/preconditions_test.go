package opponent

import (
	"slices"
	"testing"
	"time"

	gogoproto "github.com/cosmos/gogoproto/proto"
	clienttypes "github.com/cosmos/ibc-go/v10/modules/core/02-client/types"
	ibctm "github.com/cosmos/ibc-go/v10/modules/light-clients/07-tendermint"
	"github.com/stretchr/testify/require"

	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/x/authz"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// precondition is a state from which a stranger once did harm.
type precondition struct {
	name string
	// needs spares playing tactics that cannot reach it.
	needs func(*tactic) bool
	holds func(*arena) bool
}

var preconditions = []precondition{
	{"padded duties wait", func(t *tactic) bool {
		return t.large && sends(t, waitsPadded, "SubmitProof", "AttestSlot", "AnswerDemand")
	}, paddedDutiesWait},
	{"long renewals on a thin balance", func(t *tactic) bool {
		return t.large && sends(t, nil, "AttestSlot") && sends(t, nil, "SetRenewal", "RenewPin") &&
			sends(t, nil, "FundRenewals")
	}, func(a *arena) bool {
		long := func(d *types.Deal) bool { return d.Status.Readable() && d.Renewal != nil && d.Renewal.Epochs > 10_000 }
		fed := func(d *types.Deal) bool { return long(d) && d.Renewal.NextEpoch != 0 }
		return a.countDeals(long) >= 32 && a.countDeals(fed) > 0
	}},
	{"pending deals stay", func(t *tactic) bool { return t.large && sends(t, nil, "CreateDeal") }, func(a *arena) bool {
		return a.countDeals(func(d *types.Deal) bool {
			return d.Status == types.DealPending && d.GraceHeight <= a.chain.Height()+activationBlocks-2*epochBlocks
		}) >= 32
	}},
	{"pending deals want repair", func(t *tactic) bool {
		return t.large && sends(t, nil, "CreateDeal") && sends(t, nil, "Leave")
	}, func(a *arena) bool {
		return a.countDeals(func(d *types.Deal) bool { return d.Status == types.DealPending && d.Wanted() > 0 }) >= 32
	}},
	{"others must fill an empty deal", func(t *tactic) bool {
		return sends(t, nil, "AttestSlot")
	}, func(a *arena) bool {
		return a.countDeals(func(d *types.Deal) bool {
			awaited := func(s types.Slot) bool { return !s.Attested && !a.opponent.Owns(s.Provider) }
			return d.Status == types.DealPending && d.Attested() >= mdu.DataSlots &&
				slices.ContainsFunc(d.Slots, awaited)
		}) > 0
	}},
	{"new deals keep coming", func(t *tactic) bool { return sends(t, repeats, "CreateDeal") }, func(a *arena) bool {
		heights := map[int64]bool{}
		for _, d := range a.view().ownDeals() {
			heights[d.GraceHeight/epochBlocks] = true
		}
		return len(heights) >= 3
	}},
	{"demands on itself", func(t *tactic) bool { return t.large && sends(t, nil, "DemandBlob") }, func(a *arena) bool {
		return len(demandSubjects(a.view())) >= 32
	}},
	{"a topped-up deal is cancelled", func(t *tactic) bool {
		return sends(t, nil, "TopUpDeal") && sends(t, nil, "CancelDeal", "Unpin")
	}, func(a *arena) bool {
		v := a.view()
		deals := found(v.storage.Deals(v.ctx, &types.QueryDealsRequest{Pagination: newest(maxRecords)})).Deals
		return slices.ContainsFunc(deals, func(d types.Deal) bool {
			return d.Status == types.DealCancelled && d.ToppedUp+d.TopUpRefunds > 0
		})
	}},
	{"balances without a deposit", func(t *tactic) bool { return sends(t, nil, "FundRenewals") }, func(a *arena) bool {
		genesis, err := a.App().NilstoreKeeper.ExportGenesis(a.view().ctx)
		require.NoError(a.tb, err)
		return count(genesis.RenewalBalances, func(b types.RenewalBalance) bool { return b.ReturnEpoch != 0 }) >= 16
	}},
	{"misbehaviour reports wait", func(t *tactic) bool {
		return t.large && sends(t, nil, "UpdateClient", "SubmitMisbehaviour")
	}, reportsWait},
}

func waitsPadded(m *move) bool { return isPadded(m) && m.envelope.inField && m.envelope.behind != "" }
func isPadded(m *move) bool    { return m.envelope.size == maxTxBytes }
func repeats(m *move) bool     { return m.rhythm != once }

func sends(t *tactic, as func(*move) bool, names ...string) bool {
	return slices.ContainsFunc(t.moves, func(m *move) bool {
		return slices.Contains(names, string(m.kind.descriptor.Name())[len("Msg"):]) && (as == nil || as(m))
	})
}

func count[T any](items []T, wanted func(T) bool) (n int) {
	for _, item := range items {
		n += btoi(wanted(item))
	}
	return n
}

func (a *arena) countDeals(wanted func(*types.Deal) bool) int {
	return count(a.view().ownDeals(), wanted)
}

// messagesOf returns a transaction's messages, without any wrapping.
func (a *arena) messagesOf(raw []byte) []sdk.Msg {
	tx, err := app.NewEncoding().TxConfig.TxDecoder()(raw)
	require.NoError(a.tb, err)
	msgs := tx.GetMsgs()
	for {
		exec, ok := msgs[0].(*authz.MsgExec)
		if !ok || len(exec.Msgs) == 0 {
			return msgs
		}
		msgs = must(exec.GetMessages())
	}
}

// paddedDutiesWait looks for about as many of the largest transactions as a part of the mempool holds, each with a
// duty that is due, and with its bulk inside its messages.
func paddedDutiesWait(a *arena) bool {
	return count(a.chain.Waiting(), func(raw []byte) bool {
		if len(raw) < maxTxBytes-frameBytes {
			return false
		}
		duties, size := 0, 0
		for _, msg := range a.messagesOf(raw) {
			due, _ := a.App().NilstoreKeeper.Duties(a.Context(), msg)
			duties, size = duties+len(due), size+gogoproto.Size(msg)
		}
		return duties > 0 && size > maxTxBytes-4096
	}) >= 14
}

func reportsWait(a *arena) bool {
	reports := 0
	for _, raw := range a.chain.Waiting() {
		reports += count(a.messagesOf(raw), func(msg sdk.Msg) bool {
			if update, ok := msg.(*clienttypes.MsgUpdateClient); ok {
				return update.ClientMessage.GetTypeUrl() == sdk.MsgTypeURL(&ibctm.Misbehaviour{})
			}
			return sdk.MsgTypeURL(msg) == "/ibc.core.client.v1.MsgSubmitMisbehaviour"
		})
	}
	return reports >= 15
}

// BenchmarkPreconditions reports how many tactics are drawn, each on a chain of its own, until a few have reached
// each precondition. Run it with -benchtime 1x.
func BenchmarkPreconditions(b *testing.B) {
	const wanted, mostDraws, blocks = 2, 1000, 40
	for _, p := range preconditions {
		b.Run(p.name, func(b *testing.B) {
			var reached []uint64
			draws, played := uint64(0), 0
			for len(reached) < wanted && draws < mostDraws {
				draws++
				if t := drawTactic(draws); p.needs(t) {
					played++
					if reaches(b, t, p, blocks) {
						reached = append(reached, draws)
					}
				}
			}
			b.Logf("seeds %v reached it, of %d drawn and %d played", reached, draws, played)
			b.ReportMetric(float64(draws)/float64(len(reached)), "draws/hit")
		})
	}
}

func reaches(tb testing.TB, t *tactic, p precondition, blocks int) bool {
	a := newArena(tb, purse, maxBond)
	a.opponent.Start(t.seed, blocks)
	for range blocks {
		a.block()
		if p.holds(a) {
			return true
		}
	}
	return false
}

// BenchmarkTactic plays one tactic after another, each on a chain of its own. Its time includes the chain's.
func BenchmarkTactic(b *testing.B) {
	var (
		seed    uint64
		slowest time.Duration
		total   Count
	)
	for b.Loop() {
		b.StopTimer()
		a := newArena(b, purse, maxBond)
		b.StartTimer()
		seed++
		began := time.Now()
		a.play(drawTactic(seed), 32, func() {})
		slowest = max(slowest, time.Since(began))
		for _, c := range a.opponent.Sent() {
			total.Drafted, total.Accepted = total.Drafted+c.Drafted, total.Accepted+c.Accepted
		}
	}
	b.ReportMetric(slowest.Seconds(), "slowest-s")
	b.ReportMetric(100*float64(total.Accepted)/float64(total.Drafted), "%accepted")
}
