package repair

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/offchain/provider/internal/chainview"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/offchain/provider/internal/shard"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	self      = "self"
	ownSlot   = 11
	delay     = 20 * time.Second
	fetchTime = time.Second
)

var errDown = errors.New("it is down")

// world is the chain, the disks and the peers of one provider, in memory. Shards have no content.
type world struct {
	t      *testing.T
	params types.Params

	mu     sync.Mutex
	height int64
	deals  map[types.DealID]*types.Deal
	// stored has the error of reading each shard that is there.
	stored map[disks.Shard]error
	lost   map[disks.Extent]bool
	notes  notes
	// unavailable deals have no peer that answers.
	unavailable     map[types.DealID]bool
	putErr, sendErr error
	// onClaim runs with the mutex held.
	onClaim func()

	fetched, scrubbed []disks.Shard
	attested          []types.DealID
	fetching, busiest int
	sends, rebuilds   int
}

// simulate runs a test on a simulated clock.
func simulate(t *testing.T, test func(*testing.T, *world)) {
	synctest.Test(t, func(t *testing.T) {
		test(t, &world{
			t: t, params: types.DefaultParams(), height: 1, deals: map[types.DealID]*types.Deal{},
			stored: map[disks.Shard]error{}, lost: map[disks.Extent]bool{}, notes: notes{},
			unavailable: map[types.DealID]bool{}, onClaim: func() {},
		})
	})
}

// after lets simulated time pass, and all that is due by then happen. Between calls a test may use the world without
// its mutex, which is taken here to order those uses before the ones to come.
func (w *world) after(d time.Duration) {
	w.locked(func() {})
	time.Sleep(d)
	synctest.Wait()
}

func (w *world) start(maxRepairs int) *Repairer {
	r := New(Config{
		Provider: self, Delay: delay, MaxRepairs: maxRepairs, Chain: w, Sender: w, Disks: w, Network: w,
		Log: slog.New(slog.DiscardHandler),
	})
	w.t.Cleanup(r.Stop)
	return r
}

func (w *world) run(loop func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(w.t.Context())
	var running sync.WaitGroup
	running.Go(func() { loop(ctx) })
	return func() {
		cancel()
		running.Wait()
	}
}

func (w *world) locked(do func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	do()
}

// toFill adds an active deal in which only the provider's slot is not attested.
func (w *world) toFill(id types.DealID, mdus uint64, edits ...func(*types.Deal)) disks.Slot {
	deal := &types.Deal{Id: id, Owner: "owner", Mdus: mdus, Status: types.DealActive}
	deal.Slots = slices.Repeat([]types.Slot{{Provider: "peer", Attested: true}}, mdu.Slots)
	deal.Slots[ownSlot] = types.Slot{Provider: self, Deadline: 1 << 20}
	for _, edit := range edits {
		edit(deal)
	}
	w.locked(func() { w.deals[id] = deal })
	return disks.NewSlot(id, ownSlot)
}

func takenOver(d *types.Deal) {
	d.Slots[ownSlot] = types.Slot{Provider: "leaver", Attested: true, Successor: self, Deadline: 1 << 20}
}

// held adds a deal whose slot the provider has stored and attested.
func (w *world) held(id types.DealID, mdus uint64) disks.Slot {
	slot := w.toFill(id, mdus, func(d *types.Deal) { d.Slots[ownSlot].Attested = true })
	for index := range mdus {
		w.set(slot.Shard(index), nil)
	}
	return slot
}

func (w *world) set(id disks.Shard, readErr error) { w.locked(func() { w.stored[id] = readErr }) }

func (w *world) upload(r *Repairer, id disks.Shard) {
	w.set(id, nil)
	r.Uploaded(id, 1)
	synctest.Wait()
}

func (w *world) intact(id disks.Shard) bool { return w.Read(w.t.Context(), id, nil, 0) == nil }

func (w *world) Params() *types.Params { return &w.params }

func (w *world) KnownHeight(context.Context) (height int64) {
	w.locked(func() { height = w.height })
	return height
}

func (w *world) Deal(_ context.Context, id types.DealID, _ int64) (*chainview.Deal, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	v := &chainview.Deal{Deal: *cmp.Or(w.deals[id], &types.Deal{Id: id}), Height: w.height, Taken: time.Now()}
	v.Slots = slices.Clone(v.Slots)
	return v, nil
}

func (w *world) EachHolding(_ context.Context, _ types.QueryHoldingsRequest, visit func(types.Holding) bool) (int64, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, id := range slices.Sorted(maps.Keys(w.deals)) {
		h := types.Holding{DealId: id, Slot: ownSlot, Shards: w.deals[id].Mdus, State: types.HoldingHeld}
		if !w.deals[id].Slots[ownSlot].Attested {
			h.State = types.HoldingFilling
		}
		if !visit(h) {
			break
		}
	}
	return w.height, nil
}

func (w *world) SendOptional(_ context.Context, msg sdk.Msg, _ uint64) (*chain.Result, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.sends++
	if w.sendErr != nil {
		return nil, w.sendErr
	}
	attest, _ := msg.(*types.MsgAttestSlot)
	deal := w.deals[attest.DealId]
	for _, slot := range attest.Slots {
		for index := range deal.Mdus {
			err, found := w.stored[disks.NewSlot(deal.Id, slot).Shard(index)]
			assert.True(w.t, found && err == nil, "deal %d was attested without MDU %d", deal.Id, index)
		}
		deal.Slots[slot] = types.Slot{Provider: self, Attested: true}
	}
	w.height++
	w.attested = append(w.attested, deal.Id)
	return &chain.Result{Height: w.height}, nil
}

func (w *world) Read(_ context.Context, id disks.Shard, p []byte, _ int) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	err, found := w.stored[id]
	if !found {
		return pack.ErrNotFound
	}
	if len(p) > 0 {
		w.scrubbed = append(w.scrubbed, id)
	}
	return err
}

func (w *world) List(_ context.Context, slot disks.Slot) (mdus []uint64, _ error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for id := range w.stored {
		if id.Slot == slot {
			mdus = append(mdus, id.MDU)
		}
	}
	return mdus, nil
}

func (w *world) Put(_ context.Context, id disks.Shard, _ []byte, _ int64) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.putErr == nil {
		w.stored[id] = nil
	}
	return w.putErr
}

func (w *world) Claim(disks.Slot, int64) error {
	w.locked(func() { w.onClaim() })
	return nil
}

func (w *world) Floor() int64 { return 1 }

func (w *world) EachLost(visit func(disks.Extent) (bool, error)) error {
	var lost []disks.Extent
	w.locked(func() { lost = slices.Collect(maps.Keys(w.lost)) })
	for _, e := range lost {
		settled, err := visit(e)
		if err != nil {
			return err
		}
		if settled {
			w.locked(func() { delete(w.lost, e) })
		}
	}
	return nil
}

func (w *world) Find(_ context.Context, v *chainview.Deal, _ Peers, _ transfer.Pace) (Peers, error) {
	return peers{w, v.Id}, nil
}

// peers take fetchTime for each rebuild, and a minute to fail.
type peers struct {
	*world
	deal types.DealID
}

func (p peers) Answering(context.Context, *chainview.Deal) (count int) {
	p.locked(func() {
		if !p.unavailable[p.deal] {
			count = mdu.DataSlots
		}
	})
	return count
}

func (p peers) fetch(ctx context.Context) error {
	p.locked(func() { p.rebuilds, p.fetching, p.busiest = p.rebuilds+1, p.fetching+1, max(p.busiest, p.fetching+1) })
	defer p.locked(func() { p.fetching-- })
	if p.Answering(ctx, nil) == 0 {
		retry.Pause(ctx, time.Minute)
		return errDown
	}
	retry.Pause(ctx, fetchTime)
	return ctx.Err()
}

func (p peers) Shard(ctx context.Context, id disks.Shard, _ *shard.Buffer, _ shard.Priority) error {
	err := p.fetch(ctx)
	if err == nil {
		p.locked(func() { p.fetched = append(p.fetched, id) })
	}
	return err
}

func (p peers) Pieces(ctx context.Context, wanted []int, _ *shard.Buffer, _ shard.Priority, got func(disks.Shard)) error {
	if err := p.fetch(ctx); err != nil {
		return err
	}
	for _, piece := range wanted {
		got(disks.NewSlot(p.deal, uint32(piece)).Shard(0))
	}
	return nil
}

type notes map[string][]byte

func (n notes) Read(name string, into any) error { return json.Unmarshal(n[name], into) }

func (n notes) Write(name string, note any) (err error) {
	n[name], err = json.Marshal(note)
	return err
}
