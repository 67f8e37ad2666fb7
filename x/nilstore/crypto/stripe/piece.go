package stripe

import (
	"errors"
	"fmt"
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/crypto/internal/parallel"
	"github.com/nilchain/nilchain/x/nilstore/crypto/merkle"
)

// ErrTooFewShares reports pieces that do not reach the threshold.
var ErrTooFewShares = errors.New("too few shares")

// Piece is a validator's shares of every stripe, verified against an erasure root.
type Piece struct {
	layout  Layout
	indexes []int
	data    []byte
	roots   []merkle.Hash
}

// VerifyPiece checks that data is the span's piece under root. The result refers to data.
func VerifyPiece(root Root, l Layout, span Span, data []byte) (*Piece, error) {
	if span.First < 0 || span.Count < 1 || span.Count > l.code.Shares-span.First || len(data) != l.PieceSize(span) {
		return nil, fmt.Errorf("a piece of %d bytes with %d shares from %d %w",
			len(data), span.Count, span.First, ErrInvalid)
	}
	p := &Piece{layout: l, indexes: span.indexes(), data: data, roots: make([]merkle.Hash, l.stripes)}
	t, shares := newTree(l.code.Shares), make([][]byte, l.code.Shares)
	for s := range p.roots {
		p.roots[s] = p.open(s, t, shares)
	}
	if l.bind(merkle.Root(p.roots)) != root {
		return nil, fmt.Errorf("the piece %w", ErrInvalid)
	}
	return p, nil
}

// Bytes returns the piece as it was given.
func (p *Piece) Bytes() []byte { return p.data }

func (p *Piece) opening(stripe int) []byte {
	size := len(p.data) / p.layout.stripes
	return p.data[stripe*size:][:size]
}

func (p *Piece) open(stripe int, t tree, shares [][]byte) merkle.Hash {
	return t.open(p.opening(stripe), p.indexes, shares, p.layout.shareSize)
}

// ProveShare returns the proof of one of the piece's shares, for VerifyShare.
func (p *Piece) ProveShare(stripe, share int) ([]byte, error) {
	if stripe < 0 || stripe >= p.layout.stripes || !slices.Contains(p.indexes, share) {
		return nil, fmt.Errorf("the piece has no share %d of stripe %d", share, stripe)
	}
	return prove([]*Piece{p}, stripe, []int{share}), nil
}

// FraudError is the verdict that the shares under a root are not the encoding of any payload.
type FraudError struct {
	Stripe int
	// Proof is for VerifyFraud.
	Proof []byte
}

func (e *FraudError) Error() string { return fmt.Sprintf("stripe %d is wrongly encoded", e.Stripe) }

// Rebuild decodes pieces of one root and encodes the result again. Whichever pieces it is given,
// it returns the same encoding, or else a *FraudError for the same stripe.
func Rebuild(pieces []*Piece) (*Encoding, error) {
	var indexes []int
	for _, p := range pieces {
		if p.layout != pieces[0].layout || !slices.Equal(p.roots, pieces[0].roots) {
			return nil, errors.New("the pieces belong to different roots")
		}
		indexes = append(indexes, p.indexes...)
	}
	slices.Sort(indexes)
	indexes = slices.Compact(indexes)
	if len(pieces) == 0 || len(indexes) < pieces[0].layout.code.Threshold {
		return nil, ErrTooFewShares
	}
	l := pieces[0].layout
	indexes = indexes[:l.code.Threshold]
	c, err := newCoder(l)
	if err != nil {
		return nil, err
	}
	e := newEncoding(l, make([]byte, l.size))
	if err := parallel.For(l.stripes, func(s int) (err error) {
		source := l.source(e.payload, s)
		if err := c.decode(source, gather(pieces, s, indexes[len(indexes)-1])); err != nil {
			return err
		}
		e.shares[s], e.trees[s], err = c.encode(source, tree.setLeavesFast)
		if err == nil && e.trees[s].root() != pieces[0].roots[s] {
			return &FraudError{Stripe: s, Proof: prove(pieces, s, indexes)}
		}
		return err
	}); err != nil {
		return nil, err
	}
	e.seal()
	return e, nil
}

// gather returns the pieces' shares of a stripe, up to the one at last.
func gather(pieces []*Piece, stripe, last int) [][]byte {
	l := pieces[0].layout
	shares := make([][]byte, l.code.Shares)
	for _, p := range pieces {
		opening := p.opening(stripe)
		for n, i := range p.indexes {
			if i <= last {
				shares[i] = opening[n*l.shareSize:][:l.shareSize:l.shareSize]
			}
		}
	}
	return shares
}
