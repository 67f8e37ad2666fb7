package piece

import (
	"errors"
	"io"
	"runtime"
	"sync"

	"github.com/nilchain/nilchain/x/nilstore/crypto/fr32"
)

// PartHeight is the height of the subtrees that SumParts reports, which is that of a blob.
const PartHeight = 12

// A batch is the subtree that one core reads and hashes at a time. Its bytes
// and its leaves fit in the second-level cache together.
const (
	batchHeight = PartHeight
	batchBytes  = fr32.GroupBytes << (batchHeight - minHeight)
)

// Sum reads r to its end and returns the CID of its bytes. It hashes on every
// core, in a quarter of a MiB of memory for each.
func Sum(r io.Reader) (CID, error) { return SumParts(r, func(Node) {}) }

// SumParts is Sum, and also reports the root of each subtree of PartHeight that has
// input, in order and one at a time. Empty input has one.
func SumParts(r io.Reader, report func(root Node)) (CID, error) {
	s := summer{reader: r, report: report, early: map[uint64]Node{}}
	var workers sync.WaitGroup
	for range runtime.GOMAXPROCS(0) - 1 {
		workers.Go(s.work)
	}
	s.work()
	workers.Wait()
	if !errors.Is(s.err, io.EOF) {
		return CID{}, s.err
	}
	root, ok := Close(s.frontier, s.joined, batchHeight)
	if !ok {
		return CID{}, errors.New("input is too long for a piece")
	}
	return CID{Root: root, Size: s.size}, nil
}

// summer is the state that Sum's workers share.
type summer struct {
	reading sync.Mutex
	reader  io.Reader
	batches uint64
	size    uint64
	err     error // why reading stopped

	joining  sync.Mutex
	report   func(Node)
	frontier []Node
	joined   uint64
	early    map[uint64]Node // roots that wait for an earlier batch
}

type batchBuffers struct {
	data   [batchBytes]byte
	leaves [NodeSize << batchHeight]byte
}

var batchPool = sync.Pool{New: func() any { return new(batchBuffers) }}

func (s *summer) work() {
	buffers, _ := batchPool.Get().(*batchBuffers)
	defer batchPool.Put(buffers)
	for {
		index, n, ok := s.read(buffers.data[:])
		if !ok {
			return
		}
		// A short first batch is the whole input, and has a lower tree.
		height := Height(uint64(n))
		leaves := buffers.leaves[:NodeSize<<height]
		fr32.Pack(leaves, buffers.data[:n])
		root := Reduce(leaves)
		if index > 0 {
			root = Lift(root, height, batchHeight)
		} else {
			// No other root is reported before the first has been joined.
			s.report(Lift(root, height, batchHeight))
		}
		s.join(index, root)
	}
}

// read takes the next batch. Empty input has one, of no bytes.
func (s *summer) read(data []byte) (index uint64, n int, ok bool) {
	s.reading.Lock()
	defer s.reading.Unlock()
	if s.err != nil {
		return 0, 0, false
	}
	// io.ReadFull would hide a reader's own io.ErrUnexpectedEOF.
	for n < len(data) && s.err == nil {
		var more int
		more, s.err = s.reader.Read(data[n:])
		n += more
	}
	if n == 0 && s.batches > 0 {
		return 0, 0, false
	}
	s.batches++
	s.size += uint64(n)
	return s.batches - 1, n, true
}

func (s *summer) join(index uint64, root Node) {
	s.joining.Lock()
	defer s.joining.Unlock()
	s.early[index] = root
	for next, ok := s.early[s.joined]; ok; next, ok = s.early[s.joined] {
		delete(s.early, s.joined)
		if s.joined > 0 {
			s.report(next)
		}
		s.frontier = Push(s.frontier, s.joined, next)
		s.joined++
	}
}
