// Package client stores files with a NilStore chain's providers and reads them
// back. It trusts its node for the state of the chain and no provider for
// anything: each byte that it returns is checked against the file's CID.
package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// DefaultTerm is how long a file is stored unless another term is asked for.
const DefaultTerm = 30 * 24 * time.Hour

var (
	// ErrNotFound reports a CID that no readable deal holds.
	ErrNotFound = errors.New("no readable deal")
	// ErrUnavailable reports that too many providers failed. The error names each.
	ErrUnavailable = errors.New("not enough providers")
	// ErrSourceChanged reports a source that changed while Put was reading it.
	ErrSourceChanged = errors.New("the source changed during the upload")
	// ErrAmbiguous reports a v1 CID that more than one stored file has.
	ErrAmbiguous = errors.New("what is stored gives this CID more than one size")
	// ErrBusy reports a search that did not get its turn within Config.SearchWait.
	ErrBusy = errors.New("too many searches are under way")
	// ErrTooSlow reports an upload that was not paid for, as the link could not finish it in time.
	ErrTooSlow = errors.New("the upload cannot finish")
	// ErrPrivateEndpoint reports a provider that only Config.AllowPrivate can reach.
	ErrPrivateEndpoint = transfer.ErrPrivateAddress
)

// Config has a Client's settings. The zero value suits a public network.
type Config struct {
	// AllowPrivate permits providers at loopback and private addresses, as on a
	// devnet. Anyone can register such an endpoint, so leave it off elsewhere.
	AllowPrivate bool
	// Timeout is how long a provider may stay silent, or keep failing an upload,
	// before it counts as down. The default is 20 seconds.
	Timeout time.Duration
	// KeepBytes is the largest file of an aggregate that a Copy holds in memory. A
	// larger one is fetched twice: to check it, and to read it. The default is 32 MiB.
	KeepBytes uint64
	// SearchWait is how long a Find that must ask providers waits behind 16 others that do. The
	// default is for as long as its context lasts.
	SearchWait time.Duration
	// PartialDir is a folder in which Restore keeps what it has when it is interrupted, for the next
	// call to go on from. By default that is deleted.
	PartialDir string
	// CommitLocally has Put compute every commitment itself. By default the data providers do, where
	// that is faster, and Put checks them.
	CommitLocally bool
}

// Client stores and reads files. It is safe for concurrent use.
type Client struct {
	node       *chain.Client
	transfer   *transfer.Client
	committer  kzg.Committer
	timeout    time.Duration
	keepBytes  uint64
	partialDir string
	searches   *searches
	// own is nil with CommitLocally. As a pointer it leaves Client comparable, which outside programs may rely on.
	own *ownSpeed
}

// New returns a Client that reads the chain through node. With a nil node it is good only for OpenRoute.
func New(node *chain.Client, config Config) *Client {
	timeout := cmp.Or(max(config.Timeout, 0), transfer.DefaultStallTimeout)
	c := &Client{
		node:       node,
		transfer:   transfer.NewClient(transfer.Options{AllowPrivate: config.AllowPrivate, StallTimeout: timeout}),
		committer:  msm.New(),
		timeout:    timeout,
		keepBytes:  cmp.Or(config.KeepBytes, 32<<20),
		partialDir: config.PartialDir,
		searches:   newSearches(config.SearchWait),
	}
	if !config.CommitLocally {
		c.own = &ownSpeed{sync.OnceValue(func() time.Duration { return timeCommitment(c.committer) })}
	}
	return c
}

// Close closes idle connections to providers. It leaves the node's open.
func (c *Client) Close() { c.transfer.Close() }

// Quote is the price of a new deal.
type Quote struct {
	MDUs   uint64
	Slots  int
	Epochs uint64
	// Term is the expected length of those epochs.
	Term time.Duration
	// Cost pays for the whole term.
	Cost sdk.Coin
	// Deposit comes on top, and is returned when the deal ends.
	Deposit sdk.Coin
}

// Quote prices size bytes in 12 slots for at least the given term.
func (c *Client) Quote(ctx context.Context, size uint64, term time.Duration) (Quote, error) {
	return c.QuoteSlots(ctx, size, term, 0)
}

// QuoteSlots is Quote for a deal of 12 to 32 slots; 0 means 12.
func (c *Client) QuoteSlots(ctx context.Context, size uint64, term time.Duration, slots int) (Quote, error) {
	params, err := c.params(ctx)
	if err != nil {
		return Quote{}, err
	}
	return quote(params, size, term, slots)
}

// wideningCost is what raising a deal's slots to that many would cost now.
func (c *Client) wideningCost(ctx context.Context, deal *types.Deal, slots int) (math.Int, error) {
	if slots <= len(deal.Slots) {
		return math.ZeroInt(), nil
	}
	now, err := c.node.Nilstore().Epoch(ctx, &types.QueryEpochRequest{})
	if err != nil {
		return math.Int{}, err
	}
	return deal.WideningCost(slots, now.Epoch.Number), nil
}

func quote(params types.Params, size uint64, term time.Duration, slots int) (Quote, error) {
	epochs := params.EpochsFor(term)
	if epochs == 0 {
		return Quote{}, types.ErrInvalid.Wrap("the term must be longer than zero")
	}
	if epochs > params.MaxTermEpochs {
		longest := time.Duration(params.MaxTermEpochs) * params.EpochDuration()
		return Quote{}, types.ErrInvalid.Wrapf("the term is %s; this chain allows at most %s", human.FormatDuration(term), human.FormatDuration(longest))
	}
	offer, err := params.Offer(size, epochs, slots)
	if err != nil {
		return Quote{}, err
	}
	return Quote{
		MDUs: offer.MDUs, Slots: offer.Slots, Epochs: epochs, Term: span(float64(epochs), params.EpochDuration()),
		Cost: types.Coin(offer.Cost), Deposit: types.Coin(offer.Refundable),
	}, nil
}

// span multiplies a duration, stopping at a century rather than overflowing.
func span(count float64, each time.Duration) time.Duration {
	const century = 100 * 365 * 24 * time.Hour
	return time.Duration(min(count*float64(each), float64(century)))
}

func (c *Client) params(ctx context.Context) (types.Params, error) {
	response, err := c.node.Nilstore().Params(ctx, &types.QueryParamsRequest{})
	if err != nil {
		return types.Params{}, err
	}
	// A node that has yet to be upgraded lacks the later parameters.
	params := response.Params.Complete(types.DefaultParams())
	return params, params.Validate()
}

// Fault is a provider that failed. The work may have succeeded without it.
type Fault struct {
	Deal types.DealID
	Slot int
	// Provider is its address. It and Endpoint are empty if the slot has none.
	Provider string
	// Endpoint is the provider's own text, and not safe to print.
	Endpoint string
	Err      error
}

// String describes the fault on one line that is safe to print.
func (f Fault) String() string {
	if f.Provider == "" {
		return fmt.Sprintf("slot %d: %v", f.Slot, f.Err)
	}
	return fmt.Sprintf("slot %d, provider %s at %s: %v", f.Slot, f.Provider, human.CleanText(f.Endpoint), f.Err)
}
