// Package client stores files with a NilStore chain's providers and reads them
// back. It trusts its node for the state of the chain and no provider for
// anything: each byte that it returns is checked against the file's CID.
//
// Client is a front. The work on bytes is done by internal packages, each of which opens with an overview: encode and
// upload store a file, read gives it back, locate asks providers about aggregates, and chainview has the queries. What
// is left here has a type for each job: a search finds a file's copies, a pinning pays for deals and keeps them, a
// treePut stores a folder, a subject plans a change to what is stored, and a namer, an auditor and a recorder see to
// names, audits and the records of aggregates.
package client

import (
	"cmp"
	"context"
	"sync"
	"time"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client/internal/chainview"
	"github.com/nilchain/nilchain/offchain/client/internal/encode"
	"github.com/nilchain/nilchain/offchain/client/internal/fault"
	"github.com/nilchain/nilchain/offchain/client/internal/locate"
	"github.com/nilchain/nilchain/offchain/client/internal/read"
	"github.com/nilchain/nilchain/offchain/client/internal/upload"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/offchain/reads"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// DefaultTerm is how long a file is stored unless another term is asked for.
const DefaultTerm = 30 * 24 * time.Hour

var (
	// ErrNotFound reports a CID that no readable deal holds.
	ErrNotFound = fault.ErrNotFound
	// ErrUnavailable reports that too many providers failed. The error names each.
	ErrUnavailable = fault.ErrUnavailable
	// ErrSourceChanged reports a source that changed while Put was reading it.
	ErrSourceChanged = encode.ErrSourceChanged
	// ErrAmbiguous reports a v1 CID that more than one stored file has.
	ErrAmbiguous = read.ErrAmbiguous
	// ErrBusy reports a search that did not get its turn within Config.SearchWait.
	ErrBusy = locate.ErrBusy
	// ErrTooSlow reports an upload that was not paid for, as the link could not finish it in time.
	ErrTooSlow = upload.ErrTooSlow
	// ErrPrivateEndpoint reports a provider that only Config.AllowPrivate can reach.
	ErrPrivateEndpoint = transfer.ErrPrivateAddress
	// ErrUnpaid reports a provider whose free allowance is used up, and that Config.Wallet could not pay.
	ErrUnpaid = transfer.ErrUnpaid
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
	// Wallet, if set, pays providers for reads. Otherwise they come from the providers' free allowances.
	Wallet *reads.Wallet
}

// Client stores and reads files. It is safe for concurrent use.
type Client struct {
	view       chainview.View
	transfer   *transfer.Client
	files      *read.Opener
	locator    *locate.Locator
	committer  kzg.Committer
	timeout    time.Duration
	keepBytes  uint64
	partialDir string
	// blobTime is nil with CommitLocally. As a pointer it leaves Client comparable, which outside programs may rely on.
	blobTime *func() time.Duration
}

// New returns a Client that reads the chain through node. With a nil node it is good only for OpenRoute.
func New(node *chain.Client, config Config) *Client {
	timeout := cmp.Or(max(config.Timeout, 0), transfer.DefaultStallTimeout)
	network := transfer.Options{AllowPrivate: config.AllowPrivate, StallTimeout: timeout, Payer: config.Wallet.Payer()}
	c := &Client{
		view:       chainview.View{Client: node},
		transfer:   transfer.NewClient(network),
		committer:  msm.New(),
		timeout:    timeout,
		keepBytes:  cmp.Or(config.KeepBytes, 32<<20),
		partialDir: config.PartialDir,
	}
	c.locator = locate.New(c.view, c.transfer, timeout, config.SearchWait)
	newFetcher := func(id types.DealID, sources []transfer.Source) read.Fetcher {
		return transfer.NewFetcher(c.transfer, c.committer, uint64(id), sources)
	}
	c.files = &read.Opener{Chain: c.view, NewFetcher: newFetcher, Mismatch: mismatchError}
	if !config.CommitLocally {
		c.blobTime = new(sync.OnceValue(func() time.Duration { return upload.TimeCommitment(c.committer) }))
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
	params, err := c.view.Params(ctx)
	if err != nil {
		return Quote{}, err
	}
	return quote(params, size, term, slots)
}

func quote(params types.Params, size uint64, term time.Duration, slots int) (Quote, error) {
	epochs := params.EpochsFor(term)
	if epochs == 0 {
		return Quote{}, types.ErrInvalid.Wrap("the term must be longer than zero")
	}
	if epochs > params.MaxTermEpochs {
		longest := time.Duration(params.MaxTermEpochs) * params.EpochDuration()
		return Quote{}, types.ErrInvalid.Wrapf("the term is %s; this chain allows at most %s",
			human.FormatDuration(term), human.FormatDuration(longest))
	}
	offer, err := params.Offer(size, epochs, slots)
	if err != nil {
		return Quote{}, err
	}
	return Quote{
		MDUs: offer.MDUs, Slots: offer.Slots, Cost: types.Coin(offer.Cost), Deposit: types.Coin(offer.Refundable),
		Epochs: epochs, Term: chainview.Span(float64(epochs), params.EpochDuration()),
	}, nil
}
