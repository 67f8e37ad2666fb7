package stripe

import (
	"fmt"
	"slices"

	"github.com/klauspost/reedsolomon"

	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/parallel"
	"github.com/nilchain/nilchain/x/nilstore/crypto/merkle"
)

// Encoding is a payload with all its shares and trees. It is safe for concurrent use.
type Encoding struct {
	layout  Layout
	payload []byte
	shares  [][][]byte
	trees   []tree
	root    Root
}

// Encode codes a payload, on every core. The result refers to payload, which must not change.
func Encode(payload []byte, code Code) (*Encoding, error) {
	l, err := NewLayout(uint64(len(payload)), code)
	if err != nil {
		return nil, err
	}
	c, err := newCoder(l)
	if err != nil {
		return nil, err
	}
	e := newEncoding(l, payload)
	if err := parallel.For(l.stripes, func(s int) (err error) {
		e.shares[s], e.trees[s], err = c.encode(l.source(payload, s), tree.setLeavesFast)
		return err
	}); err != nil {
		return nil, err
	}
	e.seal()
	return e, nil
}

func newEncoding(l Layout, payload []byte) *Encoding {
	return &Encoding{layout: l, payload: payload, shares: make([][][]byte, l.stripes), trees: make([]tree, l.stripes)}
}

func (e *Encoding) seal() {
	roots := make([]merkle.Hash, len(e.trees))
	for s, t := range e.trees {
		roots[s] = t.root()
	}
	e.root = e.layout.bind(merkle.Root(roots))
}

// Root returns the erasure root.
func (e *Encoding) Root() Root { return e.root }

// Payload returns the bytes that were coded. They must not be changed.
func (e *Encoding) Payload() []byte { return e.payload }

// Piece returns the opening of a span, which must lie within the code, in each stripe in turn.
func (e *Encoding) Piece(span Span) []byte {
	piece, indexes := make([]byte, 0, e.layout.PieceSize(span)), span.indexes()
	for s, t := range e.trees {
		piece = t.appendOpening(piece, indexes, e.shares[s])
	}
	return piece
}

// source returns the part of the payload that a stripe carries.
func (l Layout) source(payload []byte, stripe int) []byte {
	start := stripe * l.sourceSize()
	return payload[start : start+l.carried(stripe)]
}

// carried is the length of a stripe's source without padding.
func (l Layout) carried(stripe int) int { return min(l.sourceSize(), l.size-stripe*l.sourceSize()) }

// coder codes the stripes of one layout.
type coder struct {
	Layout
	// leopard is nil for a code without parity.
	leopard reedsolomon.Encoder
	all     []int
}

// portable turns the library's vector arithmetic off, so that a verdict on chain cannot depend on the CPU.
var portable = []reedsolomon.Option{
	reedsolomon.WithSSE2(false), reedsolomon.WithSSSE3(false),
	reedsolomon.WithAVX2(false), reedsolomon.WithAVX512(false),
	reedsolomon.WithGFNI(false), reedsolomon.WithAVXGFNI(false),
	reedsolomon.WithNEON(false), reedsolomon.WithSVE(false),
}

func newCoder(l Layout, options ...reedsolomon.Option) (c coder, err error) {
	c = coder{Layout: l, all: Span{Count: l.code.Shares}.indexes()}
	if parity := l.code.Shares - l.code.Threshold; parity > 0 {
		c.leopard, err = reedsolomon.New(l.code.Threshold, parity,
			append(slices.Clip(options), reedsolomon.WithLeopardGF16(true))...)
	}
	return c, err
}

// encode pads a stripe's source with zeros, and returns its shares and their tree.
func (c coder) encode(source []byte, setLeaves func(tree, [][]byte)) ([][]byte, tree, error) {
	if len(source) < c.sourceSize() {
		source = slices.Concat(source, make([]byte, c.sourceSize()-len(source)))
	}
	parity := make([]byte, (c.code.Shares-c.code.Threshold)*c.shareSize)
	shares := slices.AppendSeq(make([][]byte, 0, c.code.Shares), slices.Chunk(source, c.shareSize))
	shares = slices.AppendSeq(shares, slices.Chunk(parity, c.shareSize))
	if c.leopard != nil {
		if err := c.leopard.Encode(shares); err != nil {
			return nil, nil, fmt.Errorf("encode a stripe: %w", err)
		}
	}
	t := newTree(len(shares))
	setLeaves(t, shares)
	t.join(0, len(shares), c.all)
	return shares, t, nil
}

// decode fills source from a threshold of shares; the others are nil.
func (c coder) decode(source []byte, shares [][]byte) error {
	shares = slices.Clone(shares)
	if c.leopard != nil {
		if err := c.leopard.ReconstructData(shares); err != nil {
			return fmt.Errorf("decode a stripe: %w", err)
		}
	}
	for _, share := range shares[:c.code.Threshold] {
		source = source[copy(source, share):]
	}
	return nil
}
