package altda

import (
	"context"
	"encoding/binary"
	"slices"
	"time"

	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/availability"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/payer"
	datypes "github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// link is the real network, with the server's key.
type link struct {
	payer.Link
	*availability.Submitter
}

// newLink makes a key if home has none. The caller closes the link's Client.
func newLink(home string, config Config, node *chain.Client, validators *availability.Client) (l link, _ error) {
	key, err := worker.EnsureKey(home, Name)
	if err != nil {
		return l, err
	}
	signing, err := config.SignerConfig(key)
	if err != nil {
		return l, err
	}
	if l.Submitter, err = validators.NewSubmitter(signing); err != nil {
		return l, err
	}
	if l.Signer, err = node.NewSigner(signing); err != nil {
		return l, err
	}
	l.Node = node
	l.Client = client.New(node, client.Config{AllowPrivate: config.AllowPrivate, CommitLocally: config.CommitLocally})
	return l, nil
}

func (l link) Rules(ctx context.Context) (*rules, error) {
	own, err := datypes.NewQueryClient(l.Node).Params(ctx, &datypes.QueryParamsRequest{})
	if err != nil {
		return nil, err
	}
	storage, err := l.Node.Nilstore().Params(ctx, &types.QueryParamsRequest{})
	if err != nil {
		return nil, err
	}
	return &rules{own.Params, time.Duration(own.Params.RetentionBlocks) * storage.Params.BlockTime}, nil
}

func (l link) Candidates(ctx context.Context, from uint64) (own []datypes.Candidate, next uint64, _ error) {
	next = from
	page := &query.PageRequest{Key: binary.BigEndian.AppendUint64(nil, from), Limit: datypes.MaxPageSize}
	for len(page.Key) > 0 {
		got, err := datypes.NewQueryClient(l.Node).Candidates(ctx, &datypes.QueryCandidatesRequest{Pagination: page})
		if err != nil {
			return nil, 0, err
		}
		for _, c := range got.Candidates {
			next = c.Id + 1
			if c.Terms.Submitter == l.Owner() {
				own = append(own, c)
			}
		}
		page.Key = got.Pagination.GetNextKey()
	}
	return own, next, nil
}

func (l link) Record(ctx context.Context, deal types.DealID, packed *aggregate.Aggregate) error {
	return l.Client.RecordAggregate(ctx, l.Signer, deal, packed)
}

func (l link) Keeps(ctx context.Context, cid piece.CID) (bool, error) {
	places, err := l.Client.Inclusions(ctx, cid.Name())
	for _, place := range places {
		deal, err := l.Client.DealByID(ctx, place.DealId)
		if err != nil || deal.Owner != l.Owner() || !deal.Status.Readable() || !deal.Renews() {
			continue
		}
		pins, err := l.Client.PinsOn(ctx, deal)
		if err != nil {
			return false, err
		}
		own := func(pin *client.Pin) bool { return pin.Label == "" && pin.Cid == deal.Cid && pin.RenewsDeal(deal.Id) }
		// A deal that renews has a pin, unless the chain has none at all.
		if len(pins) == 0 || slices.ContainsFunc(pins, own) {
			return true, nil
		}
	}
	return false, err
}
