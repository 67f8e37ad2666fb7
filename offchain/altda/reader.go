package altda

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/nilchain/nilchain/offchain/availability"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/reads"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

var errOtherPayload = errors.New("the payload with its root has another CID")

// Reader returns the payloads of commitments. It trusts its node and nobody else, and needs no key. It is
// safe for concurrent use.
type Reader struct {
	node       node
	validators validators
	providers  providers
}

// node, validators and providers are what a Reader needs of chain.Client, availability.Client and client.Client.
type (
	node interface {
		ChainID() string
		Status(context.Context) (chain.Status, error)
		Height(context.Context) (int64, error)
	}
	validators interface {
		Get(context.Context, availability.Root) ([]byte, error)
		Close()
	}
	providers interface {
		Get(context.Context, piece.Name, io.Writer) error
		Close()
	}
)

// NewReader returns a reader of the node's chain. The caller closes both.
func NewReader(node *chain.Client, options availability.Options) *Reader {
	return NewPayingReader(node, options, nil)
}

// NewPayingReader is NewReader with a wallet that pays providers.
func NewPayingReader(node *chain.Client, options availability.Options, wallet *reads.Wallet) *Reader {
	return newReader(node, availability.NewClient(node, options), options, wallet)
}

func newReader(node *chain.Client, validators validators, options availability.Options, wallet *reads.Wallet) *Reader {
	config := client.Config{AllowPrivate: options.AllowPrivate, KeepBytes: availability.MaxPayload, Wallet: wallet}
	return &Reader{node, validators, client.New(node, config)}
}

// Close closes idle connections to workers.
func (r *Reader) Close() {
	r.validators.Close()
	r.providers.Close()
}

// Get returns a payload from the validators, or else from providers, checked against the commitment. After
// any error but ErrNoPayload it is worth trying again.
func (r *Reader) Get(ctx context.Context, c Commitment) ([]byte, error) {
	// A node that is catching up answers from old state, so its lack of a deal shows nothing.
	status, err := r.node.Status(ctx)
	if err != nil {
		return nil, err
	}
	height, err := r.node.Height(ctx)
	if err != nil {
		return nil, err
	}
	payload, validatorsErr := r.fromValidators(chain.AtHeight(ctx, height), c)
	if validatorsErr == nil || ctx.Err() != nil {
		return payload, validatorsErr
	}
	stored := bytes.NewBuffer(make([]byte, 0, c.CID.Size))
	providersErr := r.providers.Get(ctx, c.CID.Name(), stored)
	if providersErr == nil {
		return stored.Bytes(), nil
	}
	unstored := errors.Is(providersErr, client.ErrNotFound) && !errors.Is(providersErr, client.ErrUnavailable)
	if unstored && !status.CatchingUp && r.disproves(c, height, validatorsErr) {
		return nil, fmt.Errorf("%w: %w", ErrNoPayload, validatorsErr)
	}
	return nil, fmt.Errorf("cannot read the payload at height %d. Validators: %w. Providers: %w",
		height, validatorsErr, providersErr)
}

func (r *Reader) fromValidators(ctx context.Context, c Commitment) ([]byte, error) {
	payload, err := r.validators.Get(ctx, c.Root)
	if err != nil {
		return nil, err
	}
	if cid, err := piece.Sum(bytes.NewReader(payload)); err != nil {
		return nil, err
	} else if cid != c.CID {
		return nil, errOtherPayload
	}
	return payload, nil
}

// disproves reports whether the validators' answer at a height shows that a commitment is false. That the
// chain lacks a payload shows it only at a height at which the commitment says that this chain has it.
func (r *Reader) disproves(c Commitment, height int64, answer error) bool {
	if errors.Is(answer, availability.ErrUnknown) || errors.Is(answer, availability.ErrNotAvailable) {
		return c.chain == tagOf([]byte(r.node.ChainID())) && c.FinalHeight <= height && height < c.RetainHeight
	}
	return errors.Is(answer, availability.ErrWrongEncoding) || errors.Is(answer, errOtherPayload)
}
