package availability

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
)

const (
	peerStall = 10 * time.Second
	// workerRequestLimit bounds how long a peer that trickles can hold one of a worker's places.
	workerRequestLimit = 3 * time.Minute
	// A rebuild that is not done asks further validators at this pace.
	hedgeInterval = time.Second
	maxPushes     = 16
)

var errNoWorker = errors.New("it has registered no worker")

// peers moves data to and from workers, and verifies all that it receives.
type peers struct {
	validators *transfer.Client
	// configured reaches the mirrors, which the user has named and which may thus be private.
	configured *transfer.Client
	mirrors    []string
	// requestLimit bounds each request, unless it is 0.
	requestLimit time.Duration
}

func newPeers(network transfer.Options, mirrors []string, requestLimit time.Duration) *peers {
	network.StallTimeout = peerStall
	validators := transfer.NewClient(network)
	network.AllowPrivate = true
	return &peers{validators, transfer.NewClient(network), mirrors, requestLimit}
}

func (p *peers) close() {
	p.validators.Close()
	p.configured.Close()
}

// source is a worker to ask.
type source struct {
	client   *transfer.Client
	endpoint string
	limit    time.Duration
}

// member returns the worker of a member of the candidate's set.
func (p *peers) member(c *candidate, member int) source {
	return source{p.validators, c.roster.Endpoints[member], p.requestLimit}
}

// wholeSources lists those who have the whole payload: the backers, in random order, then the mirrors.
func (p *peers) wholeSources(c *candidate) (sources []source) {
	for _, i := range rand.Perm(len(c.Backers)) {
		sources = append(sources, p.member(c, int(c.Backers[i])))
	}
	for _, mirror := range p.mirrors {
		sources = append(sources, source{p.configured, mirror, p.requestLimit})
	}
	return sources
}

func (s source) do(ctx context.Context, call transfer.Call) ([]byte, error) {
	if s.endpoint == "" {
		return nil, errNoWorker
	}
	if s.limit > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, s.limit)
		defer cancel()
	}
	call.Endpoint = s.endpoint
	return s.client.Do(ctx, call)
}

func (s source) get(ctx context.Context, path string, size int) ([]byte, error) {
	return s.do(ctx, transfer.Call{Method: http.MethodGet, Path: path, AnswerSize: size})
}

func (s source) piece(ctx context.Context, c *candidate, member int) (*stripe.Piece, error) {
	span := c.roster.Spans[member]
	data, err := s.get(ctx, piecePath(c.Id, member), c.layout.PieceSize(span))
	if err != nil {
		return nil, err
	}
	return stripe.VerifyPiece(c.root, c.layout, span, data)
}

// piece asks the backers, then the mirrors, for a member's piece.
func (p *peers) piece(ctx context.Context, c *candidate, member int) (piece *stripe.Piece, err error) {
	err = errNoWorker
	for _, s := range p.wholeSources(c) {
		if piece, err = s.piece(ctx, c, member); err == nil {
			break
		}
		err = fmt.Errorf("%s: %w", s.endpoint, err)
	}
	return piece, err
}

// fetch gets the payload from a backer or a mirror, or else rebuilds it. Either way it has been
// encoded again to the root. A wrong encoding gives a *stripe.FraudError.
func (p *peers) fetch(ctx context.Context, c *candidate) (*stripe.Encoding, error) {
	for _, s := range p.wholeSources(c) {
		if payload, err := s.get(ctx, payloadPath(c.Id), c.layout.Size()); err == nil {
			if encoding, err := stripe.Encode(payload, c.roster.Code); err == nil && encoding.Root() == c.root {
				return encoding, nil
			}
		}
	}
	return p.rebuild(ctx, c)
}

// rebuild asks as many validators as make up the threshold, attesters first, and more of them
// when some fail or are slow.
func (p *peers) rebuild(ctx context.Context, c *candidate) (*stripe.Encoding, error) {
	var pieces []*stripe.Piece
	var failure error
	attesters := slices.DeleteFunc(rand.Perm(len(c.roster.Spans)), func(member int) bool { return !c.attested(member) })
	widen := func(_, underWay int) int { return max(underWay/4, 1) }
	held, err := transfer.Quorum[*stripe.Piece]{
		Order: append(attesters, c.lacking()...), Need: c.roster.Threshold,
		Hedging: transfer.Hedging{Widen: widen, Patience: hedgeInterval, Steady: true},
		Weight:  func(member int) int { return c.roster.Spans[member].Count },
		Source:  func(member int) transfer.Source { return transfer.Source{Endpoint: c.roster.Endpoints[member]} },
		Ask: func(ctx context.Context, member int, from transfer.Source) (*stripe.Piece, error) {
			return source{p.validators, from.Endpoint, p.requestLimit}.piece(ctx, c, member)
		},
		Take: func(_ int, piece *stripe.Piece) error {
			pieces = append(pieces, piece)
			return nil
		},
		Blame: func(member int, _ transfer.Source, err error) {
			failure = cmp.Or(failure, fmt.Errorf("%s: %w", c.roster.Set.Members[member].Validator, err))
		},
	}.Gather(ctx)
	if errors.Is(err, transfer.ErrTooFew) {
		return nil, fmt.Errorf("%w: validators gave %d of the %d needed (%w)",
			stripe.ErrTooFewShares, held, c.roster.Threshold, failure)
	} else if err != nil {
		return nil, err
	}
	return stripe.Rebuild(pieces)
}

// push sends members their pieces, and returns the first failure once all have been tried.
func (p *peers) push(ctx context.Context, c *candidate, encoding *stripe.Encoding, members []int) error {
	var group errgroup.Group
	group.SetLimit(maxPushes)
	for _, member := range members {
		if to := p.member(c, member); to.endpoint != "" {
			group.Go(func() error {
				piece := encoding.Piece(c.roster.Spans[member])
				call := transfer.Call{Method: http.MethodPut, Path: piecePath(c.Id, member), Body: piece}
				if _, err := to.do(ctx, call); err != nil {
					return fmt.Errorf("%s: %w", to.endpoint, err)
				}
				return nil
			})
		}
	}
	return group.Wait()
}
