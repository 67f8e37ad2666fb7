package archiver

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"math/big"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/internal/health"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	segmentBlocks, segmentPieces, archiveDepth, blocksPerTurn = 200, 4, 2, 10
	// firstStored is a height by which prompt archivers have had the first segment stored, and dealt it.
	firstStored = segmentBlocks + archiveDepth + 2*stride
)

var errInjected = errors.New("an injected fault")

// world is a chain that makes a block a second in a synctest bubble, and providers that attest a piece as
// soon as they have it. A majority of its validators stores a segment.
type world struct {
	t          *testing.T
	began      time.Time
	validators int

	mu       sync.Mutex
	segments []types.QuerySegmentResponse
	votes    []types.SegmentVote
	uploads  []upload
}

type upload struct {
	validator, piece int
	height           int64
	header           segment.PieceHeader
	record           [sha256.Size]byte
}

// simulate runs a test in a world with that many validators, none of whose archivers has started.
func simulate(t *testing.T, validators int, test func(*testing.T, *world)) {
	synctest.Test(t, func(t *testing.T) { test(t, &world{t: t, began: time.Now(), validators: validators}) })
}

func (w *world) height() int64 { return int64(time.Since(w.began) / time.Second) }

func (w *world) WaitHeight(ctx context.Context, height int64) (int64, error) {
	retry.Pause(ctx, time.Until(w.began.Add(time.Duration(height)*time.Second)))
	return w.height(), ctx.Err()
}

// runTo returns once the chain has that height and every archiver is waiting. The test may then read the world.
func (w *world) runTo(height int64) {
	// The passing of time alone would not order those reads before the archivers' next writes.
	w.edit(func() {})
	_, err := w.WaitHeight(w.t.Context(), height)
	require.NoError(w.t, err)
	synctest.Wait()
}

func (w *world) edit(change func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change()
}

// validator is one archiver with its own view of the world. Its faults are set through world.edit.
type validator struct {
	*world
	disk
	index    int
	archiver *archiver
	stop     func()

	nodeDown, pruned, forked, diskFull, offline bool
	votedAt                                     []int64
}

// start runs a validator's archiver on an empty disk.
func (w *world) start(index int, rolling bool) *validator {
	store, err := pack.Open(w.t.TempDir(), pack.Options{ChunkSize: 1 << 20})
	require.NoError(w.t, err)
	v, log := &validator{world: w, disk: store, index: index}, slog.New(slog.DiscardHandler)
	v.archiver = &archiver{
		validator: fmt.Sprint(index), rolling: rolling, node: v, network: v, copies: copies{v}, committer: hasher{},
		log: log, metrics: newMetrics(prometheus.NewRegistry(), store), monitor: health.NewMonitor(log),
	}
	ctx, cancel := context.WithCancel(w.t.Context())
	var running sync.WaitGroup
	running.Go(func() { assert.NoError(w.t, errors.Join(v.archiver.Run(ctx), store.Close())) })
	v.stop = func() {
		cancel()
		running.Wait()
	}
	w.t.Cleanup(v.stop)
	return v
}

func (v *validator) copies() []uint64 {
	indexes, err := v.archiver.copies.indexes()
	require.NoError(v.t, err)
	return indexes
}

func (v *validator) fault(set *bool) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	if *set {
		return errInjected
	}
	return nil
}

func (v *validator) Commit(batch *pack.Batch) error {
	if err := v.fault(&v.diskFull); err != nil {
		return err
	}
	return v.disk.Commit(batch)
}

func (v *validator) state(context.Context) (chainState, error) {
	o := chainState{QueryHistoryResponse: &types.QueryHistoryResponse{InitialHeight: 1}, height: v.height()}
	o.params = types.Params{
		ArchiveDepth: archiveDepth, SegmentRecords: segmentPieces / 2, SegmentMaxBlocks: segmentBlocks,
		FillBlocks: blocksPerTurn * turnsPerFill,
	}
	v.edit(func() {
		o.Votes, o.History.Segments = slices.Clone(v.votes), uint64(len(v.segments))
		for o.History.Secured < o.History.Segments && v.segments[o.History.Secured].Deal.Proved() == segmentPieces {
			o.History.Secured++
		}
	})
	return o, v.fault(&v.nodeDown)
}

func (v *validator) segment(_ context.Context, index uint64) (*types.QuerySegmentResponse, segment.Header, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	found := v.segments[index]
	found.Deal.Slots = slices.Clone(found.Deal.Slots)
	header, err := found.Segment.Header.Parse()
	return &found, header, err
}

func (v *validator) block(_ context.Context, height int64) ([]byte, error) {
	assert.LessOrEqual(v.t, height, v.height()-archiveDepth, "the block is not deep enough")
	return fmt.Append(nil, height, v.fault(&v.forked)), v.fault(&v.pruned)
}

func (v *validator) rank(context.Context) (rank, places int, _ error) {
	return v.index, v.validators, nil
}

func (v *validator) vote(_ context.Context, header segment.Header) (int64, error) {
	_, err := v.archiver.copies.get(header)
	v.mu.Lock()
	defer v.mu.Unlock()
	v.votedAt = append(v.votedAt, v.height())
	if header.Index < uint64(len(v.segments)) {
		return v.height(), nil
	}
	assert.NoError(v.t, err, "it votes for a segment that it has not stored")
	hash, own, agreeing := header.Hash(), v.archiver.validator, 0
	v.votes = slices.DeleteFunc(v.votes, func(vote types.SegmentVote) bool { return vote.Validator == own })
	v.votes = append(v.votes, types.SegmentVote{Validator: own, HeaderHash: hash[:]})
	for _, vote := range v.votes {
		if bytes.Equal(vote.HeaderHash, hash[:]) {
			agreeing++
		}
	}
	if 2*agreeing > v.validators {
		stored := types.QuerySegmentResponse{Deal: types.Deal{Id: types.DealID(header.Index), History: true}}
		stored.Segment.Header = types.NewSegmentHeader(header)
		for piece := range segmentPieces {
			stored.Deal.Slots = append(stored.Deal.Slots, types.Slot{Provider: fmt.Sprint("provider-", piece)})
		}
		v.segments, v.votes = append(v.segments, stored), nil
	}
	return v.height(), nil
}

func (v *validator) Provider(
	_ context.Context, request *types.QueryProviderRequest, _ ...grpc.CallOption,
) (*types.QueryProviderResponse, error) {
	return &types.QueryProviderResponse{Provider: types.Provider{Endpoint: request.Address}}, nil
}

func (v *validator) PieceHeader(context.Context, string, uint64, int) (segment.PieceHeader, error) {
	if err := v.fault(&v.offline); err != nil {
		return segment.PieceHeader{}, err
	}
	return segment.PieceHeader{}, transfer.Errorf(transfer.CodeNotFound, "no such piece")
}

func (v *validator) PutPiece(_ context.Context, endpoint string, deal uint64, piece int, height int64,
	header *segment.PieceHeader, record *segment.Record,
) error {
	v.edit(func() {
		slot := &v.segments[deal].Deal.Slots[piece]
		assert.Equal(v.t, slot.Provider, endpoint)
		slot.Attested = true
		v.uploads = append(v.uploads, upload{v.index, piece, height, *header, sha256.Sum256(record.Bytes())})
	})
	return nil
}

// hasher gives each blob a point of its own, at a fraction of the cost of KZG. An archiver verifies none.
type hasher struct{}

func (hasher) Commit(blobs []*kzg.Blob) (commitments []kzg.Commitment, _ error) {
	for _, blob := range blobs {
		sum := sha256.Sum256(blob[:])
		point := new(bls12381.G1Affine).ScalarMultiplicationBase(new(big.Int).SetBytes(sum[:8]))
		commitments = append(commitments, point.Bytes())
	}
	return commitments, nil
}
