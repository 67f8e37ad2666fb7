// Package availability makes payloads retrievable from the validators within seconds, for hours.
// Client submits and reads them; Run is the worker beside each validator.
// Here a piece is a payload piece: one validator's shares of a payload.
//
// At each block the worker asks the chain for its duties and starts a task for each, so a restart loses
// nothing. Its parts share a holder, which gets, verifies and stores pieces and payloads. The server
// answers submitters and peers, the voter attests and claims, the watcher checks or mirrors every
// payload, and the collector gives the disk back. They reach the world only through node, signer,
// peers, disk and package time.
//
// docs/design/availability.md has the rules and the limits.
package availability

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
)

// MaxPayload is the largest payload, in bytes.
const MaxPayload = stripe.MaxPayload

// backerStall allows for a backer's encoding and syncing the largest payload.
const backerStall = 30 * time.Second

// Root names a payload. It is its erasure root, and so also depends on the validators' stakes.
type Root = stripe.Root

// Verdicts that callers act on. Test for them with errors.Is.
var (
	// ErrUnknown means that the chain has no candidate with the root.
	ErrUnknown = errors.New("no payload has this root, or its retention has ended")
	// ErrNotAvailable means that the candidate is pending, dropped or unavailable.
	ErrNotAvailable = errors.New("the payload is not available")
	// ErrWrongEncoding means that the root is not that of any payload. Every reader finds the same.
	ErrWrongEncoding = errors.New("the payload is wrongly encoded")
	// ErrUnpaid marks a submission that has failed before the chain took its fee.
	ErrUnpaid = errors.New("the payload was not paid for")
)

// Options configure a Client. The zero value suits a public network.
type Options struct {
	// AllowPrivate lets it dial validators at loopback and private addresses, as on a devnet.
	AllowPrivate bool
	// Mirrors are the URLs of workers that keep whole payloads, to ask after the backers.
	Mirrors []string
}

// Client submits and reads payloads. It trusts its node and no worker. It is safe for concurrent use.
type Client struct {
	*directory
	chain   *chain.Client
	peers   *peers
	backers *transfer.Client
}

// NewClient returns a client of the node's chain. The caller closes both.
func NewClient(node *chain.Client, options Options) *Client {
	network := transfer.Options{AllowPrivate: options.AllowPrivate, StallTimeout: backerStall}
	return &Client{
		directory: newDirectory(newLiveNode(node)), chain: node,
		peers: newPeers(network, options.Mirrors, 0), backers: transfer.NewClient(network),
	}
}

// Close closes idle connections to workers.
func (c *Client) Close() {
	c.peers.close()
	c.backers.Close()
}

// Get returns an available payload, checked against its root. It asks a backer, and otherwise
// rebuilds it from any validators with more than a third of the stake.
func (c *Client) Get(ctx context.Context, root Root) ([]byte, error) {
	records, err := c.node.withRoot(ctx, root)
	if err != nil {
		return nil, err
	}
	if len(records) == 0 {
		return nil, fmt.Errorf("%s: %w", root, ErrUnknown)
	}
	if i := slices.IndexFunc(records, func(r types.Candidate) bool { return r.Status == types.StatusInvalid }); i >= 0 {
		return nil, verdict(&records[i])
	}
	err = verdict(&records[len(records)-1])
	for _, record := range slices.Backward(records) {
		if record.Status != types.StatusAvailable {
			continue
		}
		var payload []byte
		payload, err = c.read(ctx, record)
		if err == nil || errors.Is(err, ErrWrongEncoding) || ctx.Err() != nil {
			return payload, err
		}
	}
	return nil, err
}

func (c *Client) read(ctx context.Context, record types.Candidate) ([]byte, error) {
	resolved, err := c.resolve(ctx, record)
	if err != nil {
		return nil, err
	}
	encoding, err := c.peers.fetch(ctx, resolved)
	if fraud, ok := errors.AsType[*stripe.FraudError](err); ok {
		return nil, fmt.Errorf("%w, in stripe %d of candidate %d", ErrWrongEncoding, fraud.Stripe, record.Id)
	} else if err != nil {
		return nil, fmt.Errorf("read candidate %d: %w", record.Id, err)
	}
	return encoding.Payload(), nil
}

// verdict is nil for an available candidate.
func verdict(c *types.Candidate) error {
	switch c.Status {
	case types.StatusAvailable:
		return nil
	case types.StatusInvalid:
		return fmt.Errorf("%w: candidate %d is invalid", ErrWrongEncoding, c.Id)
	default:
		return fmt.Errorf("%w: candidate %d is %s", ErrNotAvailable, c.Id, c.Status.Word())
	}
}
