package upload

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/gogoproto/proto"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client/internal/encode"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	blockTime = time.Second
	timeout   = 20 * time.Second
	// widest is the most slots that a deal has here.
	widest = 14
)

// prover is shared by the whole process, and so must be made outside any bubble.
var prover = msm.New()

var errDead = errors.New("connection refused")

// file is a source, and what encoding it in one piece gives.
type file struct {
	data    []byte
	cid     piece.CID
	headers []mdu.Header
	sums    [][widest]uint32
}

// newFile has a few bytes at every step, and so is quick to commit.
func newFile(size, step int) func() *file {
	return sync.OnceValue(func() *file {
		f, m, extra := &file{data: make([]byte, size)}, new(mdu.MDU), new(mdu.Shard)
		for i := 0; i < size; i += step {
			copy(f.data[i:], fmt.Sprint(i/step+1))
		}
		f.cid, _ = piece.Sum(bytes.NewReader(f.data))
		for part := range slices.Chunk(f.data, mdu.UserBytes) {
			if err := m.Encode(prover, part); err != nil {
				panic(err)
			}
			var sums [widest]uint32
			for slot := range mdu.Slot(widest) {
				if err := m.Derive(slot, extra); err != nil {
					panic(err)
				}
				sums[slot] = checksum(extra)
			}
			f.headers, f.sums = append(f.headers, m.Header), append(f.sums, sums)
		}
		return f
	})
}

var (
	tiny     = newFile(100, 50)
	twoMDUs  = newFile(mdu.UserBytes+1000, mdu.UserBytes/2)
	speckled = newFile(3*mdu.UserBytes, mdu.BlobUserBytes)
	// large has more MDUs than the encoder has frames.
	large = newFile((encode.MaxFrames+1)*mdu.UserBytes, mdu.UserBytes)
)

func checksum(shard io.ReaderAt) uint32 {
	sum := crc32.NewIEEE()
	_, _ = io.Copy(sum, io.NewSectionReader(shard, 0, mdu.ShardSize))
	return sum.Sum32()
}

// request is a call on its way to a provider.
type request struct {
	context.Context
	transfer.ShardID
	method, provider string
}

// take lets time pass, as a slow provider does.
func (r request) take(d time.Duration) error {
	retry.Pause(r, d)
	return context.Cause(r)
}

// stall is a provider that hangs, as transfer.Client reports it.
func (r request) stall() error { return cmp.Or(r.take(timeout), transfer.ErrStalled) }

func (r request) on(slots ...mdu.Slot) bool { return slices.Contains(slots, r.Slot) }

// holding is a shard at a provider.
type holding struct {
	provider string
	transfer.ShardID
}

// world is a chain with one deal, and its providers, on a bubble's clock. Providers check all that they are given.
type world struct {
	t      *testing.T
	file   *file
	env    Env
	params types.Params
	order  types.MsgCreateDeal
	source io.ReaderAt
	// meddle may delay or fail a request, and falsify change the commitments that a provider gives.
	meddle  func(request) error
	falsify func(request, *mdu.ShardCommitments) error
	// blobCost is how long the client takes over a commitment.
	blobCost time.Duration
	// computed counts the client's commitments, and shards those that have reached providers.
	computed, shards atomic.Int64

	mu     sync.Mutex
	height int64
	// block is closed by the next.
	block         chan struct{}
	deal          types.Deal
	roots         []mdu.Roots
	held, offered map[holding]bool
	spares        []string
	// unattesting providers take their shards and do no more.
	unattesting []string
	// A node that is down does not answer, and a chain that is halted makes no blocks.
	down, halted bool
	// progress is the last that was reported.
	progress uint64
}

func providerOf(slot int) string { return fmt.Sprint("provider-", slot) }

// inWorld runs a test in a bubble, which fails if any goroutine outlives it.
func inWorld(t *testing.T, source func() *file, test func(*testing.T, *world)) {
	f := source()
	synctest.Test(t, func(t *testing.T) {
		w := &world{t: t, file: f, source: bytes.NewReader(f.data), params: types.DefaultParams(), height: 1}
		w.block, w.held, w.offered = make(chan struct{}), map[holding]bool{}, map[holding]bool{}
		w.params.BlockTime, w.params.ActivationBlocks = blockTime, 200
		w.env = Env{Chain: w, Providers: w, Send: w.send, Committer: w, Timeout: timeout}
		w.order = types.MsgCreateDeal{Owner: "owner", Epochs: 10, MaxPrice: types.Coin(math.NewInt(1 << 40))}
		w.deal = types.Deal{
			Id: 1, Status: types.DealPending, SlotRate: math.NewInt(5), TermEpochs: 10, EndEpoch: 10,
			ActivationDeadline: 201, GraceHeight: 201,
		}
		w.addSlots(mdu.Slots)
		w.meddle = func(request) error { return nil }
		w.falsify = func(request, *mdu.ShardCommitments) error { return nil }
		go func() {
			for retry.Pause(t.Context(), blockTime) {
				w.change(w.makeBlock)
			}
		}()
		test(t, w)
	})
}

func (w *world) change(do func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	do()
}

// after changes the world once some time has passed.
func (w *world) after(d time.Duration, do func()) { time.AfterFunc(d, func() { w.change(do) }) }

func (w *world) addSlots(upTo int) {
	for len(w.deal.Slots) < upTo {
		w.deal.Slots = append(w.deal.Slots, types.Slot{Provider: providerOf(len(w.deal.Slots))})
	}
}

func (w *world) makeBlock() {
	if w.halted {
		return
	}
	w.height++
	for i := range w.deal.Slots {
		slot := &w.deal.Slots[i]
		slot.Attested = !slices.Contains(w.unattesting, slot.Provider)
		for index := range uint64(len(w.file.headers)) {
			id := transfer.ShardID{Deal: 1, MDU: index, Slot: mdu.Slot(i)}
			slot.Attested = slot.Attested && w.held[holding{slot.Provider, id}]
		}
	}
	if w.deal.Status == types.DealPending && w.height > w.deal.ActivationDeadline {
		w.deal.Status = types.DealExpired
	} else if w.deal.Status == types.DealPending && w.deal.Attested() >= w.deal.SlotsToActivate() {
		w.deal.Status = types.DealActive
	}
	close(w.block)
	w.block = make(chan struct{})
}

func (w *world) job(resumed bool) Job {
	source, err := encode.NewSource(w.source, int64(len(w.file.data)))
	require.NoError(w.t, err)
	job := Job{Source: source, CID: w.file.cid, Params: w.params, Order: &w.order, Resumed: resumed}
	w.change(func() { job.Committed = slices.Clone(w.roots) })
	return job
}

// run returns how long the upload took too.
func (w *world) run(ctx context.Context, job Job) (Result, time.Duration, error) {
	began := time.Now()
	result, err := Start(ctx, w.env, job).Finish(1, !job.Resumed, func(done uint64) { w.progress = done })
	return result, time.Since(began), err
}

func (w *world) try() (Result, time.Duration, error) { return w.run(w.t.Context(), w.job(false)) }

// succeed checks that the deal is active, with the roots that the file should have.
func (w *world) succeed(resumed bool) (Result, time.Duration) {
	w.t.Helper()
	result, took, err := w.run(w.t.Context(), w.job(resumed))
	require.NoError(w.t, err)
	require.Equal(w.t, types.DealActive, result.Deal.Status)
	for index, header := range w.file.headers {
		require.Equal(w.t, header.Roots(), w.roots[index])
	}
	return result, took
}

// kill has the first providers of some slots fail every request.
func (w *world) kill(slots ...mdu.Slot) {
	w.meddle = func(r request) error {
		if r.on(slots...) && r.provider == providerOf(int(r.Slot)) {
			return errDead
		}
		return nil
	}
}

// Commit does not count a blob that comes alone, as a check's does.
func (w *world) Commit(blobs []*kzg.Blob) ([]kzg.Commitment, error) {
	if len(blobs) > 1 {
		w.computed.Add(int64(len(blobs)))
	}
	time.Sleep(time.Duration(len(blobs)) * w.blobCost)
	return prover.Commit(blobs)
}

// ask reads the chain's state, if the node is up.
func ask[T any](w *world, read func() T) (T, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.down {
		return *new(T), chain.ErrUnreachable
	}
	return read(), nil
}

func (w *world) Node() string { return "the-node" }

func (w *world) Height(context.Context) (int64, error) {
	return ask(w, func() int64 { return w.height })
}

func (w *world) WaitHeight(ctx context.Context, want int64) (int64, error) {
	for {
		var block chan struct{}
		height, err := ask(w, func() int64 { block = w.block; return w.height })
		if err != nil || height >= want {
			return height, err
		}
		select {
		case <-block:
		case <-ctx.Done():
			return 0, ctx.Err()
		}
	}
}

func (w *world) Epoch(context.Context) (types.Epoch, error) {
	return ask(w, func() types.Epoch { return 0 })
}

func (w *world) Deal(context.Context, types.DealID) (types.Deal, error) {
	return ask(w, func() types.Deal {
		deal := w.deal
		deal.Slots = slices.Clone(deal.Slots)
		return deal
	})
}

func (w *world) Roots(_ context.Context, _ types.DealID, index uint64) (mdu.Roots, error) {
	return ask(w, func() mdu.Roots { return w.roots[index] })
}

func (w *world) Provider(_ context.Context, address string) (types.Provider, error) {
	return ask(w, func() types.Provider { return types.Provider{Address: address, Endpoint: address} })
}

func (w *world) SomeProviders(context.Context) ([]types.Provider, error) {
	return ask(w, func() (providers []types.Provider) {
		for _, slot := range w.deal.Slots {
			providers = append(providers, types.Provider{Endpoint: slot.Provider, Status: types.ProviderActive})
		}
		return providers
	})
}

func (w *world) send(ctx context.Context, msg sdk.Msg, response proto.Message) (int64, error) {
	height, err := w.Height(ctx)
	if err == nil {
		_, err = w.WaitHeight(ctx, height+1)
	}
	if err != nil {
		return 0, err
	}
	// The message takes effect after its block has been seen, so only the next is sure to show it.
	return ask(w, func() int64 {
		w.deliver(msg, response)
		return w.height + 1
	})
}

func (w *world) deliver(msg sdk.Msg, response proto.Message) {
	switch msg := msg.(type) {
	case *types.MsgCommitMDU:
		assert.LessOrEqual(w.t, int(msg.FirstIndex), len(w.roots))
		for i, given := range msg.Roots {
			roots, err := given.Parse()
			assert.NoError(w.t, err)
			assert.Equal(w.t, w.file.headers[int(msg.FirstIndex)+i].Roots(), roots, "a wrong root spoils the deal")
			if int(msg.FirstIndex)+i == len(w.roots) {
				w.roots = append(w.roots, roots)
			}
		}
		w.deal.CommittedMdus = uint64(len(w.roots))
		w.deal.ActivationDeadline = w.params.DeadlineAfterCommit(&w.deal, w.height)
	case *types.MsgResizeDeal:
		w.addSlots(int(msg.Slots))
	case *types.MsgReassignSlots:
		moved, _ := response.(*types.MsgReassignSlotsResponse)
		moved.Slots = msg.Slots[:min(len(msg.Slots), len(w.spares))]
		for _, slot := range moved.Slots {
			w.deal.Slots[slot].Provider, w.spares = w.spares[0], w.spares[1:]
		}
	default:
		w.t.Errorf("an upload sent a %T", msg)
	}
}

func (w *world) Probe(ctx context.Context, endpoint string, body []byte) error {
	// A probe's size stands in the place of an MDU's index.
	return w.meddle(request{ctx, transfer.ShardID{MDU: uint64(len(body))}, "Probe", endpoint})
}

func (w *world) Held(ctx context.Context, endpoint string, deal uint64, slot mdu.Slot, _ uint64) (transfer.Held, error) {
	if err := w.meddle(request{ctx, transfer.ShardID{Deal: deal, Slot: slot}, "Held", endpoint}); err != nil {
		return nil, err
	}
	var held transfer.Held
	w.change(func() {
		for h := range w.held {
			if h.provider == endpoint && h.Slot == slot {
				held.Add(h.MDU)
			}
		}
	})
	return held, nil
}

func (w *world) receive(r request, shard io.ReaderAt) error {
	if err := w.meddle(r); err != nil {
		return err
	}
	assert.Equal(w.t, w.file.sums[r.MDU][r.Slot], checksum(shard), "shard %v", r.ShardID)
	w.shards.Add(1)
	return nil
}

func (w *world) keep(h holding, header *mdu.Header) {
	w.change(func() {
		assert.Less(w.t, int(h.MDU), len(w.roots), "a shard came before its MDU was committed")
		assert.True(w.t, w.file.headers[h.MDU] == *header)
		w.held[h] = true
	})
}

func (w *world) PutShard(
	ctx context.Context, endpoint string, id transfer.ShardID, _ int64, header *mdu.Header, shard io.ReaderAt,
) error {
	err := w.receive(request{ctx, id, "PutShard", endpoint}, shard)
	if err == nil {
		w.keep(holding{endpoint, id}, header)
	}
	return err
}

func (w *world) Offer(
	ctx context.Context, endpoint string, id transfer.ShardID, _ int64, origin *mdu.Origin, shard io.ReaderAt,
	arrived func(),
) (mdu.ShardCommitments, error) {
	r, column := request{ctx, id, "Offer", endpoint}, w.file.headers[id.MDU].Column(id.Slot)
	if err := w.receive(r, shard); err != nil {
		return column, err
	}
	_, err := mdu.CheckOrigin(w.file.cid, id.MDU, origin.Bytes())
	assert.NoError(w.t, err)
	w.change(func() { w.offered[holding{endpoint, id}] = true })
	arrived()
	err = w.falsify(r, &column)
	return column, err
}

// recollect fails unless the provider has been offered the shard.
func (w *world) recollect(r request) error {
	if err := w.meddle(r); err != nil {
		return err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.offered[holding{r.provider, r.ShardID}] {
		return transfer.Errorf(transfer.CodeNotFound, "no such shard")
	}
	return nil
}

func (w *world) PutHeader(ctx context.Context, endpoint string, id transfer.ShardID, _ int64, header *mdu.Header) error {
	err := w.recollect(request{ctx, id, "PutHeader", endpoint})
	if err == nil {
		w.keep(holding{endpoint, id}, header)
	}
	return err
}

func (w *world) Commitments(ctx context.Context, endpoint string, id transfer.ShardID) (mdu.ShardCommitments, error) {
	r, column := request{ctx, id, "Commitments", endpoint}, w.file.headers[id.MDU].Column(id.Slot)
	err := w.recollect(r)
	if err == nil {
		err = w.falsify(r, &column)
	}
	return column, err
}
