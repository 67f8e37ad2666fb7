package msm

import (
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"

	bls12381 "github.com/consensys/gnark-crypto/ecc/bls12-381"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
)

// The fastest layouts, as BenchmarkWindow measures them.
var (
	plainLayout       = layout{window: 10}
	precomputedLayout = layout{window: 13, precomputed: true}
)

const (
	// repayChunks is the work, in non-zero chunks, over which precomputed
	// multiples save about the time that they take to compute. Waiting for that
	// much never costs more than twice the best choice in hindsight.
	repayChunks = 24 * kzg.ChunksPerBlob

	// maxParts is the most cores that share a blob. Each repeats the work on
	// the buckets, so more would gain little.
	maxParts = 8

	// fillRun is the number of bases whose multiples one job computes.
	fillRun = batchSize
)

// An engine is a Committer on one kind of kernel.
type engine[P any] struct {
	bases func() []bls12381.G1Affine // a point for each chunk, none at infinity

	plain       func() *table[P]
	precomputed atomic.Pointer[table[P]]
	chunks      atomic.Int64 // non-zero chunks seen before precomputing

	workers sync.Pool
	busy    chan struct{} // bounds the workers, however many callers there are
}

func newEngine[P any](newKernel func() kernel[P], bases func() []bls12381.G1Affine) *engine[P] {
	e := &engine[P]{bases: bases, busy: make(chan struct{}, max(runtime.NumCPU(), runtime.GOMAXPROCS(0)))}
	e.plain = sync.OnceValue(func() *table[P] { return e.newTable(plainLayout) })
	e.workers.New = func() any {
		w := new(worker[P])
		w.adder.kernel = newKernel()
		return w
	}
	return e
}

// Commit implements kzg.Committer.
func (e *engine[P]) Commit(blobs []*kzg.Blob) ([]kzg.Commitment, error) {
	for i, blob := range blobs {
		if blob == nil {
			return nil, fmt.Errorf("blob %d is nil", i)
		}
	}
	if len(blobs) == 0 {
		return []kzg.Commitment{}, nil
	}
	return e.commit(e.tableFor(blobs), blobs)
}

// tableFor returns the table to use for the blobs. The call that takes the
// process's work past repayChunks precomputes; no other waits for it.
func (e *engine[P]) tableFor(blobs []*kzg.Blob) *table[P] {
	if t := e.precomputed.Load(); t != nil {
		return t
	}
	var chunks int64
	for i := 0; i < len(blobs) && chunks < repayChunks; i++ {
		chunks += nonZeroChunks(blobs[i])
	}
	if total := e.chunks.Add(chunks); total < repayChunks || total-chunks >= repayChunks {
		return e.plain()
	}
	t := e.newTable(precomputedLayout)
	e.precomputed.Store(t)
	return t
}

func nonZeroChunks(blob *kzg.Blob) (n int64) {
	for i := 0; i < len(blob); i += kzg.ChunkSize {
		if [kzg.ChunkSize]byte(blob[i:]) != [kzg.ChunkSize]byte{} {
			n++
		}
	}
	return n
}

func (e *engine[P]) newTable(l layout) *table[P] {
	bases := e.bases()
	t := &table[P]{layout: l, points: make([]P, len(bases)*l.multiples())}
	e.spread(len(bases)/fillRun, func(w *worker[P], i int) bool {
		w.fill(t, bases[i*fillRun:][:fillRun], i*fillRun)
		return true
	})
	return t
}

// A part is the sum over a range of one blob's chunks.
type part struct {
	blob, first, end int

	sum bls12381.G1Jac
	err error
}

// divide gives each core whole blobs, and cuts up those that are left over.
func divide(blobs, cores int) []part {
	parts := make([]part, 0, blobs+cores)
	leftOver := blobs % cores
	for blob := range blobs {
		n := 1
		if blob >= blobs-leftOver {
			n = min(cores/leftOver, maxParts)
		}
		for i := range n {
			parts = append(parts, part{
				blob: blob, first: i * kzg.ChunksPerBlob / n, end: (i + 1) * kzg.ChunksPerBlob / n,
			})
		}
	}
	return parts
}

func (e *engine[P]) commit(t *table[P], blobs []*kzg.Blob) ([]kzg.Commitment, error) {
	parts := divide(len(blobs), runtime.GOMAXPROCS(0))
	e.spread(len(parts), func(w *worker[P], i int) bool {
		p := &parts[i]
		p.sum, p.err = w.sum(t, blobs[p.blob], p.first, p.end)
		return p.err == nil
	})

	sums := make([]bls12381.G1Jac, len(blobs))
	for i := range parts {
		p := &parts[i]
		if p.err != nil {
			return nil, fmt.Errorf("blob %d, %w", p.blob, p.err)
		}
		sums[p.blob].AddAssign(&p.sum)
	}
	commitments := make([]kzg.Commitment, len(blobs))
	for i, sum := range bls12381.BatchJacobianToAffineG1(sums) {
		commitments[i] = sum.Bytes()
	}
	return commitments, nil
}

// spread starts jobs 0 to n−1 in order on up to GOMAXPROCS cores, until one
// returns false, and waits for those that it started.
func (e *engine[P]) spread(n int, job func(w *worker[P], i int) bool) {
	var next atomic.Int64
	work := func() {
		for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
			// Queueing for each job keeps a small call from waiting out a large one.
			e.busy <- struct{}{}
			w := e.workers.Get().(*worker[P])
			if !job(w, i) {
				next.Store(int64(n))
			}
			e.workers.Put(w)
			<-e.busy
		}
	}
	var others sync.WaitGroup
	for range min(n, runtime.GOMAXPROCS(0)) - 1 {
		others.Go(work)
	}
	work()
	others.Wait()
}
