package s3

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// batchVolumes are dealt with in one transaction. Each takes up to two messages.
const batchVolumes = client.BatchMessages / 2

// pins writes the messages that keep volumes and let them go. Each volume has the pin with its CID and no label,
// which no name's command removes. On a chain that has no pins yet, the messages are about the deals themselves.
type pins struct {
	*link
	// supported is set if the chain has pins, and epochs is the term.
	supported bool
	epochs    uint64
}

// pins also returns the context to query with.
func (n *network) pins(ctx context.Context) (_ pins, current context.Context, _ error) {
	l, current, err := n.current(ctx)
	if err != nil {
		return pins{}, nil, err
	}
	got, err := l.Node.Nilstore().Params(current, &types.QueryParamsRequest{})
	if err != nil {
		return pins{}, nil, err
	}
	return pins{l, got.StateFormat > 0, got.Params.EpochsFor(time.Duration(n.config.Term))}, current, nil
}

// liveDeals returns the key's deals for a volume that have not ended.
func (l *link) liveDeals(ctx context.Context, text string) ([]client.Deal, error) {
	name, err := piece.ParseName(text)
	if err != nil {
		return nil, err
	}
	deals, err := l.Client.DealsByCID(ctx, name)
	return slices.DeleteFunc(deals, func(d client.Deal) bool { return d.Owner != l.Owner() || !d.Status.Live() }), err
}

// find returns a volume's pin, or nil.
func (p pins) find(ctx context.Context, cid string) (*types.Pin, error) {
	got, err := p.Node.Nilstore().Pin(ctx, &types.QueryPinRequest{Owner: p.Owner(), Cid: cid})
	switch {
	case chain.IsNotFound(err), errors.Is(err, types.ErrPinNotFound):
		return nil, nil
	case err != nil:
		return nil, err
	}
	return &got.Pin.Pin, nil
}

// hold returns the messages that pin a volume, and if asked make it renew. They fail if its deal has ended.
func (p pins) hold(ctx context.Context, cid string, renew bool) ([]sdk.Msg, error) {
	deals, err := p.liveDeals(ctx, cid)
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(deals, func(d client.Deal) bool { return d.Status.Readable() })
	if i < 0 {
		return nil, fmt.Errorf("%w: %s", vault.ErrGone, cid)
	}
	if !p.supported {
		return []sdk.Msg{&types.MsgSetRenewal{Owner: p.Owner(), DealId: deals[i].Id, Epochs: p.epochs}}, nil
	}
	pin := types.PinRef{Cid: cid}
	msgs := []sdk.Msg{&types.MsgPinDeals{Owner: p.Owner(), Pin: pin, DealIds: []types.DealID{deals[i].Id}}}
	if renew {
		msgs = append(msgs, &types.MsgRenewPin{Owner: p.Owner(), Pin: pin, Epochs: p.epochs})
	}
	return msgs, nil
}

// letGo returns the messages that release volumes. Those about pins rest on nothing that a node says.
func (p pins) letGo(ctx context.Context, cids []string) (msgs []sdk.Msg, _ error) {
	for _, cid := range cids {
		if p.supported {
			msgs = append(msgs, &types.MsgUnpin{Owner: p.Owner(), Pin: types.PinRef{Cid: cid}, Cancel: true})
			continue
		}
		deals, err := p.liveDeals(ctx, cid)
		if err != nil {
			return nil, err
		}
		for _, d := range deals {
			msgs = append(msgs, &types.MsgCancelDeal{Owner: p.Owner(), DealId: d.Id})
		}
	}
	return msgs, nil
}

// Paid implements vault.Network.
func (n *network) Paid(ctx context.Context, cid string) (bool, error) {
	l, current, err := n.current(ctx)
	if err != nil {
		return false, err
	}
	deals, err := l.liveDeals(current, cid)
	return len(deals) > 0, err
}

// MoveHead implements vault.Network. If it takes several transactions, each is guarded by the name as the one
// before left it, so no volume can be released in between.
func (n *network) MoveHead(ctx context.Context, from vault.Head, to string, added ...string) error {
	if err := n.provide(ctx, from); err != nil {
		return err
	}
	p, current, err := n.pins(ctx)
	if err != nil {
		return err
	}
	var batches [][]sdk.Msg
	for batch := range slices.Chunk(added, batchVolumes) {
		var msgs []sdk.Msg
		for _, cid := range batch {
			more, err := p.hold(current, cid, true)
			if err != nil {
				return err
			}
			msgs = append(msgs, more...)
		}
		batches = append(batches, msgs)
	}
	for ; len(batches) > 1; batches = batches[1:] {
		if _, err := n.sendAt(ctx, p.link, &from, batches[0]); err != nil {
			return err
		}
	}
	_, err = p.send(ctx, append(slices.Concat(batches...), n.setName(from, to))...)
	return err
}

// Keep implements vault.Network. The upgrade to pins leaves a store's head with only the name's pin, and its other
// volumes with inferred ones, which a name can take over.
func (n *network) Keep(ctx context.Context, cids []string) error {
	p, current, err := n.pins(ctx)
	if err != nil || !p.supported {
		return err
	}
	var msgs []sdk.Msg
	for _, cid := range cids {
		pin, err := p.find(current, cid)
		if err != nil {
			return err
		}
		if pin != nil && !pin.Inferred {
			continue
		}
		more, err := p.hold(current, cid, pin == nil)
		if err != nil && !errors.Is(err, vault.ErrGone) {
			return err
		}
		msgs = append(msgs, more...)
	}
	if len(msgs) > 0 {
		_, err = p.send(ctx, msgs...)
	}
	return err
}

// Release implements vault.Network.
func (n *network) Release(ctx context.Context, at vault.Head, cids []string) error {
	for batch := range slices.Chunk(cids, batchVolumes) {
		if err := n.provide(ctx, at); err != nil {
			return err
		}
		p, current, err := n.pins(ctx)
		if err != nil {
			return err
		}
		msgs, err := p.letGo(current, batch)
		if err != nil {
			return err
		}
		result, err := n.sendAt(ctx, p.link, &at, msgs)
		if err != nil {
			return err
		}
		if p.supported {
			continue
		}
		// Only the state after the transaction shows that the node has left no deal out.
		left, err := p.letGo(chain.AtHeight(ctx, result.Height), batch)
		if err != nil {
			return err
		}
		if len(left) > 0 {
			return fmt.Errorf("the node did not show %d of them in time", len(left))
		}
	}
	return nil
}
