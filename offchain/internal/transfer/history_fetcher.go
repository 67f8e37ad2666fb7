package transfer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
)

const (
	// piecesAtOnce bounds the requests under way while they are being answered.
	piecesAtOnce = 16
	// maxFaults bounds the providers that an error names.
	maxFaults = 8
)

// HistoryPiece is a run of the blobs of one piece of a history segment, verified up to the segment commitment.
type HistoryPiece struct {
	Header segment.PieceHeader
	Blobs  []kzg.Blob
}

// HistoryFetcher gets the pieces of one history segment. It asks only their holders while those
// answer well, and otherwise rebuilds from any half of the pieces. It is safe for concurrent use.
//
// When too many fail, the error is an *UnavailableError.
type HistoryFetcher struct {
	// Pace may be set before the first use.
	Pace Pace

	client     *Client
	committer  kzg.Committer
	deal       uint64
	commitment kzg.Commitment
	sources    []Source
	// health goes by provider, as each has many pieces. One that has failed is asked last from then on.
	health Health[Source]
}

// NewHistoryFetcher returns a HistoryFetcher that asks the given sources, one for each piece.
func NewHistoryFetcher(
	client *Client, committer kzg.Committer, deal uint64, commitment kzg.Commitment, sources []Source,
) *HistoryFetcher {
	return &HistoryFetcher{client: client, committer: committer, deal: deal, commitment: commitment, sources: sources}
}

// Blobs returns, for each wanted piece, its blobs from first up to end.
func (f *HistoryFetcher) Blobs(ctx context.Context, wanted []int, first, end int) ([][]kzg.Blob, error) {
	got, err := f.gather(ctx, wanted, first, end)
	if err != nil {
		return nil, err
	}
	return rebuildBlobs(got, wanted, end-first)
}

// Pieces returns the wanted pieces whole. One rebuild serves all that nobody supplies.
func (f *HistoryFetcher) Pieces(ctx context.Context, wanted []int) ([]HistoryPiece, error) {
	got, err := f.gather(ctx, wanted, 0, segment.RecordBlobs)
	if err != nil {
		return nil, err
	}
	blobs, err := rebuildBlobs(got, wanted, segment.RecordBlobs)
	if err != nil {
		return nil, err
	}
	polynomial := sync.OnceValues(func() (*segment.Polynomial, error) { return interpolate(got) })
	pieces := make([]HistoryPiece, len(wanted))
	for i, index := range wanted {
		if got[index] != nil {
			pieces[i] = *got[index]
			continue
		}
		p, err := polynomial()
		if err != nil {
			return nil, err
		}
		pieces[i].Blobs = blobs[i]
		if pieces[i].Header, err = p.PieceHeader(f.committer, index); err != nil {
			return nil, err
		}
	}
	return pieces, nil
}

func interpolate(got []*HistoryPiece) (*segment.Polynomial, error) {
	known := make([]*segment.Commitments, len(got))
	for i, piece := range got {
		if piece != nil {
			known[i] = &piece.Header.Commitments
		}
	}
	all, err := segment.Recover(known)
	if err != nil {
		return nil, err
	}
	return segment.Interpolate(all)
}

func rebuildBlobs(got []*HistoryPiece, wanted []int, count int) ([][]kzg.Blob, error) {
	blobs, missing := make([][]kzg.Blob, len(wanted)), false
	for i, index := range wanted {
		if got[index] != nil {
			blobs[i] = got[index].Blobs
		} else {
			blobs[i], missing = make([]kzg.Blob, count), true
		}
	}
	if !missing {
		return blobs, nil
	}
	code, err := segment.Code(len(got) / 2)
	for row := 0; row < count && err == nil; row++ {
		have, want := make([][]byte, len(got)), make([][]byte, len(got))
		for index, piece := range got {
			if piece != nil {
				have[index] = piece.Blobs[row][:]
			}
		}
		for i, index := range wanted {
			if got[index] == nil {
				want[index] = blobs[i][row][:]
			}
		}
		err = code.Rebuild(have, want)
	}
	return blobs, err
}

// gather returns an entry for every piece, with either all the wanted ones or half of all filled.
func (f *HistoryFetcher) gather(ctx context.Context, wanted []int, first, end int) ([]*HistoryPiece, error) {
	absent := func(index int) bool { return index < 0 || index >= len(f.sources) }
	if first < 0 || first >= end || end > segment.RecordBlobs || slices.ContainsFunc(wanted, absent) {
		return nil, fmt.Errorf("the segment has no blobs %d to %d of pieces %v", first, end, wanted)
	}
	got := make([]*HistoryPiece, len(f.sources))
	if len(wanted) == 0 {
		return got, nil
	}
	order, direct := f.order(wanted)
	widen := func(lacking, _ int) int { return min(lacking, piecesAtOnce) }
	held, err := Quorum[*HistoryPiece]{
		Order: order, Need: len(f.sources) / 2, Wanted: wanted, Direct: direct, Blame: f.blame,
		Hedging: Hedging{AtOnce: piecesAtOnce, Widen: widen, Patience: f.Pace.patience(firstPatience)},
		Source:  func(index int) Source { return f.sources[index] },
		Ask: func(ctx context.Context, index int, from Source) (*HistoryPiece, error) {
			piece, err := f.fetch(ctx, from, index, first, end)
			if source := f.sources[index]; err != nil && source.hasSpare() {
				return f.fetch(ctx, source.spare(), index, first, end)
			}
			return piece, err
		},
		Take: func(index int, piece *HistoryPiece) error {
			got[index] = piece
			return nil
		},
	}.Gather(ctx)
	if errors.Is(err, ErrTooFew) {
		return nil, f.unavailable(held)
	}
	return got, err
}

// order puts the wanted pieces first and those of failed or suspect providers last. It reports whether every
// wanted piece has a holder in good standing.
func (f *HistoryFetcher) order(wanted []int) (queue []int, direct bool) {
	var good, others, failed []int
	for index, source := range f.sources {
		switch {
		case source.Endpoint == "":
		case source.Suspect || f.health.Shunned(source):
			failed = append(failed, index)
		case slices.Contains(wanted, index):
			good = append(good, index)
		default:
			others = append(others, index)
		}
	}
	return slices.Concat(good, others, failed), len(good) == len(wanted)
}

func (f *HistoryFetcher) fetch(ctx context.Context, from Source, index, first, end int) (*HistoryPiece, error) {
	header, err := f.client.PieceHeader(ctx, from.Endpoint, f.deal, index)
	if err != nil {
		return nil, err
	}
	if segment.VerifyClaims(segment.Claim{Segment: f.commitment, Index: index, Header: header}) != nil {
		return nil, fmt.Errorf("%w for the header of the piece", ErrWrongData)
	}
	piece := &HistoryPiece{Header: header, Blobs: make([]kzg.Blob, end-first)}
	if err := f.client.recordBlobs(ctx, from, f.deal, index, first, piece.Blobs); err != nil {
		return nil, err
	}
	if err = header.Commitments.CheckBlobs(f.committer, first, piece.Blobs); errors.Is(err, segment.ErrMismatch) {
		err = fmt.Errorf("%w for the piece", ErrWrongData)
	}
	return piece, err
}

func (f *HistoryFetcher) blame(index int, from Source, err error) {
	f.health.Blame(from, Fault{mdu.Slot(index), from, err}, retry.BackOff{First: forever, Longest: forever})
}

func (f *HistoryFetcher) unavailable(found int) error {
	faults := f.health.Faults()
	if index := slices.IndexFunc(f.sources, func(s Source) bool { return s.Endpoint == "" }); index >= 0 {
		faults = append(faults, Fault{Slot: mdu.Slot(index), Err: errNoProvider})
	}
	slices.SortFunc(faults, bySlot)
	return &UnavailableError{
		What:   fmt.Sprintf("only %d of the %d pieces needed can be had", found, len(f.sources)/2),
		Faults: faults[:min(len(faults), maxFaults)],
	}
}
