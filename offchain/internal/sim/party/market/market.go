// Package market plays a calm network in which one operator follows a strategy, and counts what that takes of its
// disks and its links. A customer stores a file and reads it once a month.
//
// It errs on the side of the cheat, which is treated as a large one would be: it rebuilds only for its sweeps, and the
// fixed samples of its proofs and openings cost it nothing.
package market

import (
	"bytes"
	"context"
	"io"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/sim/party/market/hook"
	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Trades fails a run in which the customer, or the strategy, cannot do its part.
const Trades plan.Check = "trades"

const fileMDUs = 96

// Market is a stage.Party.
type Market struct {
	stage    *stage.Stage
	customer *stage.Machine
	key      stage.Key
	// own are the operator's providers, of which the first stores less.
	own    []*stage.Provider
	reader *reader
}

// New adds the customer and the operator's reader to the genesis.
func New(s *stage.Stage) *Market {
	m := &Market{stage: s, customer: s.NewSheltered("customer"), key: s.NewKey("customer", 1_000_000*stage.NIL)}
	s.FundReads(m.key, 1000*stage.NIL, stage.NIL)
	m.own = slices.DeleteFunc(slices.Clone(s.Providers), func(p *stage.Provider) bool { return !p.Hostile })
	for _, p := range m.own {
		hook.Providers[p.Address] = changed{m, p}
	}
	m.reader = newReader(m)
	return m
}

// Start implements stage.Party.
func (m *Market) Start() {
	m.customer.Host.Go(func() {
		if err := m.trade(context.Background()); err != nil {
			m.stage.Fail(Trades, "%v", err)
		}
	})
}

func (m *Market) trade(ctx context.Context) error {
	s := m.stage
	node, signer, err := s.ChainConfig(m.customer).Connect(ctx, m.key, m.customer.Log)
	if err != nil {
		return err
	}
	c := client.New(node, client.Config{AllowPrivate: true, CommitLocally: true, Wallet: stage.Wallet(m.key, node)})
	data := make([]byte, fileMDUs*mdu.UserBytes)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // It never fails.
	options := client.PutOptions{Term: 1000 * s.Epoch()}
	stored, err := c.Put(ctx, signer, bytes.NewReader(data), int64(len(data)), options)
	if err != nil {
		return err
	}
	for month := time.NewTicker(plan.MonthEpochs * s.Epoch()); m.running(); <-month.C {
		if err := c.Get(ctx, stored.CID.Name(), io.Discard); err != nil {
			return err
		}
		m.reader.act(ctx, stored.Deal.Id)
	}
	return nil
}

func (m *Market) running() bool { return m.stage.Now < m.stage.Plan.Ticks }

// Check implements stage.Party. It counts the operator's shards once an epoch.
func (m *Market) Check() {
	s := m.stage
	if s.State.Epoch.StartHeight != s.Chain.Height() || !m.running() {
		return
	}
	for _, h := range s.State.Holdings {
		if p, own := hook.Providers[h.Provider]; own && h.State == types.HoldingHeld {
			for index := range h.Shards {
				if !p.Lacks(uint64(h.DealId), index) {
					s.Count(plan.ShardEpochs, 1)
				}
			}
		}
	}
}

// Act implements stage.Party.
func (m *Market) Act(uint64) {}

// Verify implements stage.Party.
func (m *Market) Verify(context.Context) error { return nil }

// isOwn reports whether a request comes from one of the operator's providers.
func (m *Market) isOwn(remoteAddress string) bool {
	from := netip.MustParseAddrPort(remoteAddress).Addr()
	return slices.ContainsFunc(m.own, func(p *stage.Provider) bool { return p.Host.Addr == from })
}

// changed is one of the operator's providers.
type changed struct {
	*Market
	provider *stage.Provider
}

func (c changed) Lacks(_, index uint64) bool {
	switch c.stage.Plan.Strategy {
	case plan.StoresNothing, plan.SharesDisk, plan.LivesOnFree:
		return c.provider == c.own[0]
	case plan.StoresHalf, plan.SkipsSweeps:
		return c.provider == c.own[0] && index%2 == 0
	default:
		return false
	}
}

func (c changed) Rebuilds() bool { return c.stage.Plan.Strategy != plan.SkipsSweeps }

// Serves has providers that share a disk read each other's shards for nothing. Otherwise they treat each other as
// strangers, and what they pay each other stays with their operator.
func (c changed) Serves(deal, index uint64, remoteAddress string) (would, free bool) {
	would = !c.Lacks(deal, index) && c.stage.Plan.Strategy != plan.RefusesReaders
	return would, c.stage.Plan.Strategy == plan.SharesDisk && c.isOwn(remoteAddress)
}

func (c changed) Served(remoteAddress string, blobs uint64) {
	if _, free := c.Serves(0, 0, remoteAddress); !free && c.running() {
		c.stage.Count(plan.BlobsServed, int(blobs))
	}
}
