package client

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client/internal/chainview"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// maxAttempts is how often a command starts a step afresh when other commands get in its way.
const maxAttempts = 5

// errEnded marks the failure of a step that another command, or the end of a term, took a deal from.
var errEnded = errors.New("a deal has ended meanwhile")

// pinning is one command's work on the pin of a file or a folder. It holds each deal before the command
// relies on it, and settles everything else in one last transaction: the renewal, and the name. Until
// then the pin asks for no renewal that it did not have, so a command that is killed, or loses a race,
// leaves only deals that run out.
//
// On a chain without pins it holds nothing, and marks each deal to renew.
type pinning struct {
	client *Client
	view   chainview.View
	signer *chain.Signer
	// name is as it was when the command began. It has no label if the data is to have no name.
	name    types.Name
	cid     string
	hasPins bool
	// paid is set once the command has spent anything on a term. It may then not start again.
	paid atomic.Bool

	mu   sync.Mutex
	held map[types.DealID]bool
	// created has the deals that it has paid for.
	created []types.DealID
}

func startPinning(ctx context.Context, c *Client, signer *chain.Signer, name types.Name, cid string) (*pinning, error) {
	p := &pinning{client: c, view: c.view, signer: signer, name: name, cid: cid, held: map[types.DealID]bool{}}
	var err error
	p.hasPins, err = c.view.HasPins(ctx)
	if err != nil || !p.hasPins {
		return p, err
	}
	pin, err := readPin(ctx, c.view, signer.Address(), name.Label, cid)
	for _, d := range pin.Held {
		// The chain may hand a pin that it has inferred to a name, so that one holds nothing for sure.
		p.held[d.DealId] = !pin.Inferred
	}
	return p, err
}

// withPinning runs work, and runs it afresh if a deal ended under it before it had paid for anything.
func withPinning(
	ctx context.Context, c *Client, signer *chain.Signer, name types.Name, cid string, work func(*pinning) error,
) error {
	for attempt := 1; ; attempt++ {
		p, err := startPinning(ctx, c, signer, name, cid)
		if err != nil {
			return err
		}
		err = work(p)
		if !errors.Is(err, errEnded) || p.paid.Load() || attempt == maxAttempts {
			return err
		}
		if err := c.view.AwaitBlock(ctx); err != nil {
			return err
		}
	}
}

func (p *pinning) noteCreated(id types.DealID) {
	p.paid.Store(true)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.created = append(p.created, id)
}

func (p *pinning) ref() types.PinRef { return types.PinRef{Label: p.name.Label, Cid: p.cid} }

// send marks a failure that is due to a deal's having ended.
func (p *pinning) send(ctx context.Context, msgs ...sdk.Msg) (*chain.Result, error) {
	result, err := p.signer.Send(ctx, msgs...)
	if errors.Is(err, types.ErrDealStatus) || errors.Is(err, types.ErrDealNotFound) {
		return nil, fmt.Errorf("%w: %w", errEnded, err)
	}
	return result, err
}

func (p *pinning) sendAll(ctx context.Context, msgs []sdk.Msg) error {
	for batch := range slices.Chunk(msgs, BatchMessages) {
		if _, err := p.send(ctx, batch...); err != nil {
			return err
		}
	}
	return nil
}

// hold has the pin rest on deals that exist, so that no other command can cancel them.
func (p *pinning) hold(ctx context.Context, ids ...types.DealID) error {
	if !p.hasPins {
		return nil
	}
	p.mu.Lock()
	ids = slices.DeleteFunc(distinct(ids), func(id types.DealID) bool { return p.held[id] })
	p.mu.Unlock()
	for batch := range slices.Chunk(ids, types.MaxDealsPerPinMessage) {
		_, err := p.send(ctx, &types.MsgPinDeals{Owner: p.signer.Address(), Pin: p.ref(), DealIds: batch})
		if err != nil {
			return err
		}
		p.mu.Lock()
		for _, id := range batch {
			p.held[id] = true
		}
		p.mu.Unlock()
	}
	return nil
}

func distinct(ids []types.DealID) []types.DealID {
	return slices.Compact(slices.Sorted(slices.Values(ids)))
}

func idsOf(deals []Deal) []types.DealID {
	ids := make([]types.DealID, len(deals))
	for i := range deals {
		ids[i] = deals[i].Id
	}
	return distinct(ids)
}

// settlement is what a command's last transaction brings about.
type settlement struct {
	// deals are all that the pin must rest on.
	deals []Deal
	// epochs is what each renewal is to add. With 0 a name renews as it did, and so does a pin without one.
	epochs uint64
	// keepPrevious gives what the name pointed at a pin of its own.
	keepPrevious bool
	// further messages go into the same transaction.
	further []sdk.Msg
}

// settle sends the last transaction, and returns once every deal renews that is to. The error is
// types.ErrNameChanged if another command has pointed the name elsewhere.
func (p *pinning) settle(ctx context.Context, s settlement) error {
	send := p.sendSettlement
	if !p.hasPins {
		send = p.sendWithoutPins
	}
	for attempt := 1; ; attempt++ {
		err := send(ctx, s)
		switch {
		case err == nil:
			return p.renewRest(ctx)
		case attempt == maxAttempts:
			return err
		case errors.Is(err, types.ErrNameChanged):
			// A rival may have wanted the same, though perhaps not the same renewal.
			now, _ := p.client.Name(ctx, p.name.Owner, p.name.Label)
			if now.Cid != p.cid {
				return err
			}
			p.name, s.keepPrevious = now, false
		case !errors.Is(err, types.ErrPinNotFound):
			return err
		}
	}
}

// sendSettlement lists the deals again, since the pin may have been removed after it held them. Where
// that takes several transactions, the pin's id shows that it was not removed in between.
func (p *pinning) sendSettlement(ctx context.Context, s settlement) error {
	owner, ref, ids := p.signer.Address(), p.ref(), idsOf(s.deals)
	for ; len(ids) > types.MaxDealsPerPinMessage; ids = ids[types.MaxDealsPerPinMessage:] {
		batch := ids[:types.MaxDealsPerPinMessage]
		result, err := p.send(ctx, &types.MsgPinDeals{Owner: owner, Pin: ref, DealIds: batch})
		if err != nil {
			return err
		}
		var response types.MsgPinDealsResponse
		if err := result.Response(0, &response); err != nil {
			return err
		}
		ref.Id = response.Pin.Id
	}
	var msgs []sdk.Msg
	if len(ids) > 0 {
		msgs = append(msgs, &types.MsgPinDeals{Owner: owner, Pin: ref, DealIds: ids})
	}
	msgs = append(msgs, s.further...)
	if p.name.Label != "" {
		move := swap(p.name, p.cid)
		move.Pin = &types.PinMove{RenewalEpochs: s.epochs, Id: ref.Id, KeepPrevious: s.keepPrevious}
		msgs = append(msgs, move)
	} else if s.epochs > 0 {
		msgs = append(msgs, &types.MsgRenewPin{Owner: owner, Pin: ref, Epochs: s.epochs})
	}
	_, err := p.send(ctx, msgs...)
	return err
}

// sendWithoutPins stops nothing: such a chain cannot say what else needs the deals of the version before.
func (p *pinning) sendWithoutPins(ctx context.Context, s settlement) error {
	epochs, err := p.renewal(ctx, s.epochs)
	if err != nil {
		return err
	}
	msgs := slices.Clone(s.further)
	for _, d := range s.deals {
		if epochs > 0 && (d.Renewal == nil || d.Renewal.Epochs != epochs) {
			msgs = append(msgs, &types.MsgSetRenewal{Owner: d.Owner, DealId: d.Id, Epochs: epochs})
		}
	}
	if p.name.Label != "" && p.name.Cid != p.cid {
		msgs = append(msgs, swap(p.name, p.cid))
	}
	return p.sendAll(ctx, msgs)
}

// renewal returns the epochs that were asked for, or else those by which the name renews now.
func (p *pinning) renewal(ctx context.Context, asked uint64) (uint64, error) {
	if asked > 0 || p.name.Cid == "" {
		return asked, nil
	}
	if p.hasPins {
		pin, err := readPin(ctx, p.view, p.name.Owner, p.name.Label, p.name.Cid)
		return pin.RenewalEpochs, err
	}
	inv, err := p.client.Inventory(ctx, p.name.Owner)
	if err != nil {
		return 0, err
	}
	var epochs uint64
	deals, _ := inv.under(p.name.Cid)
	for _, d := range deals {
		if !d.Renews() {
			return 0, nil
		}
		epochs = max(epochs, d.Renewal.Epochs)
	}
	return epochs, nil
}

// isSettled reports whether a settlement would change nothing. One with a name is always sent, as that
// removes what interrupted puts have left under the label.
func (p *pinning) isSettled(ctx context.Context, s settlement) (bool, error) {
	if !p.hasPins || p.name.Label != "" || len(s.further) > 0 {
		return false, nil
	}
	pin, err := readPin(ctx, p.view, p.signer.Address(), "", p.cid)
	if err != nil || pin.Inferred || len(pin.lacking(idsOf(s.deals))) > 0 {
		return false, err
	}
	return s.epochs == 0 || pin.RenewalEpochs == s.epochs && pin.RenewedDeals == pin.Deals, nil
}

// renewRest takes a large pin's renewal to the deals that the last transaction did not reach. The chain
// would do so too, but only a few in each block, and some may be about to end.
func (p *pinning) renewRest(ctx context.Context) error {
	request := &types.QueryPinRequest{Owner: p.signer.Address(), Label: p.name.Label, Cid: p.cid}
	for p.hasPins {
		response, err := p.view.Nilstore().Pin(ctx, request)
		if isNoPin(err) {
			return nil
		}
		if err != nil {
			return err
		}
		pin := &response.Pin.Pin
		if pin.State != types.PinUpdating || !pin.Renews() || pin.RenewedDeals == pin.Deals {
			return nil
		}
		var msg sdk.Msg = &types.MsgRenewPin{Owner: pin.Owner, Pin: pin.Ref(), Epochs: pin.RenewalEpochs}
		if pin.Label != "" {
			// A move to the same CID leaves the epochs to the chain, so it cannot undo a rival's change to them.
			name, err := p.client.Name(ctx, pin.Owner, pin.Label)
			if err != nil || name.Cid != pin.Cid {
				return err
			}
			move := swap(name, name.Cid)
			move.Pin, msg = &types.PinMove{Id: pin.Id}, move
		}
		_, err = p.signer.Send(ctx, msg)
		if err != nil && !errors.Is(err, types.ErrPinNotFound) && !errors.Is(err, types.ErrNameChanged) {
			return err
		}
	}
	return nil
}
