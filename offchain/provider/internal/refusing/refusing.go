// Package refusing turns an operator's list of CIDs into the deals that its provider will not serve, and has their
// slots handed over. A deal is refused if it has a listed CID, or if its index lists one.
package refusing

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/x/authz"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/internal/worker/refusal"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/provider/internal/chainview"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// lookInterval paces the looks at the list, and so the handovers.
	lookInterval = time.Second
	// New aggregates are searched every searchInterval, or more seldom if that takes over a part of the time.
	searchInterval, searchShare = 5 * time.Second, 20
	// retryInterval follows a handover that could not be asked for.
	retryInterval = 30 * time.Second
	refuseGas     = 600_000
)

// Chain is what a Refuser reads of the chain, as a chainview.View has it.
type Chain interface {
	Deal(ctx context.Context, id types.DealID, minHeight int64) (*chainview.Deal, error)
	DealsWith(ctx context.Context, name piece.Name) ([]types.DealID, error)
}

// Sender sends transactions, unless their fees are needed for proofs.
type Sender interface {
	SendOptional(ctx context.Context, msg sdk.Msg, gas uint64) (*chain.Result, error)
}

// Config describes a Refuser.
type Config struct {
	// Provider is the provider's address.
	Provider string
	List     *refusal.List
	Chain    Chain
	// Containing lists the provider's aggregates whose index has a file.
	Containing func(piece.Name) ([]types.DealID, error)
	Sender     Sender
	// Report is told what is wrong, or "", and answers whether that is news.
	Report func(problem string) bool
	Log    *slog.Logger
}

// Refuser is safe for concurrent use.
type Refuser struct {
	Config

	mu sync.Mutex
	// searched is the list for which containing is right.
	searched   *refusal.Set
	containing map[types.DealID]bool
	// resolved is the list all of whose roots the chain has been asked about.
	resolved *refusal.Set
	// roots has the root of each deal that is known to have had a listed one.
	roots map[types.DealID]piece.Node
	// waiting has the deals whose handover is yet to be asked for, and asked the others.
	waiting, asked map[types.DealID]bool
}

// New returns a Refuser, which hands nothing over unless it is Run.
func New(config Config) *Refuser {
	return &Refuser{
		Config: config, resolved: new(refusal.Set), roots: map[types.DealID]piece.Node{},
		waiting: map[types.DealID]bool{}, asked: map[types.DealID]bool{},
	}
}

func refused(id types.DealID) error {
	return transfer.Errorf(transfer.CodeRefused, "the provider's operator refuses the content of deal %d", id)
}

// Check returns the protocol's error for a refused deal. It asks the chain only just after the list has changed.
func (r *Refuser) Check(ctx context.Context, id types.DealID) error {
	list := r.List.Current()
	if len(list.Names) == 0 {
		return nil
	}
	r.mu.Lock()
	var err error
	if r.searched != list {
		err = r.search(list)
	}
	root, known := r.roots[id]
	listed, resolved := r.containing[id] || known && list.Has(root), r.resolved == list
	r.mu.Unlock()
	switch {
	case listed:
		return refused(id)
	case err != nil:
		return transfer.Errorf(transfer.CodeRetry, "the provider cannot tell yet whether it refuses deal %d", id)
	case resolved:
		return nil
	}
	v, err := r.Chain.Deal(ctx, id, 0)
	if err != nil {
		return transfer.Errorf(transfer.CodeRetry, "the provider's node does not answer")
	}
	return r.Screen(v)
}

// Screen is Check for a deal that is at hand, by its own CID. Every slot passes it before it is filled.
func (r *Refuser) Screen(v *chainview.Deal) error {
	cid, err := piece.ParseCID(v.Cid)
	if err != nil || !r.List.Refuses(cid.Root) {
		return nil //nolint:nilerr // History has no CID, nor has a deal that does not exist.
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.roots[v.Id] = cid.Root
	r.queue(v.Id)
	return refused(v.Id)
}

// Takes reports whether the provider is to fill a slot that it has been given.
func (r *Refuser) Takes(ctx context.Context, id types.DealID) bool {
	if len(r.List.Current().Names) == 0 {
		return true
	}
	v, err := r.Chain.Deal(ctx, id, 0)
	return err == nil && r.Screen(v) == nil
}

// queue and search are called with the lock held.
func (r *Refuser) queue(id types.DealID) {
	if !r.asked[id] {
		r.waiting[id] = true
	}
}

func (r *Refuser) search(list *refusal.Set) error {
	found, err := r.aggregatesWith(list)
	if err == nil {
		r.noteAggregates(list, found)
	}
	return err
}

func (r *Refuser) noteAggregates(list *refusal.Set, found map[types.DealID]bool) {
	r.searched, r.containing = list, found
	for id := range found {
		r.queue(id)
	}
}

func (r *Refuser) aggregatesWith(list *refusal.Set) (map[types.DealID]bool, error) {
	found := map[types.DealID]bool{}
	for _, name := range list.Names {
		ids, err := r.Containing(name)
		if err != nil {
			return nil, err
		}
		for _, id := range ids {
			found[id] = true
		}
	}
	return found, nil
}

// Run follows the list until ctx ends.
func (r *Refuser) Run(ctx context.Context) {
	var nextSearch, nextTry time.Time
	var last *refusal.Set
	problem := ""
	for running := true; running; running = retry.Pause(ctx, lookInterval) {
		list := r.List.Current()
		if began := time.Now(); list != last || began.After(nextSearch) {
			if found, err := r.aggregatesWith(list); err == nil {
				r.locked(func() { r.noteAggregates(list, found) })
			}
			last, nextSearch = list, began.Add(max(searchInterval, searchShare*time.Since(began)))
		}
		if err := r.resolve(ctx, list); err != nil {
			r.Log.Debug("cannot look refused CIDs up", "err", err) // The survey reports a node that is down.
		}
		if time.Now().After(nextTry) {
			if problem = r.handOver(ctx, list); problem != "" {
				nextTry = time.Now().Add(retryInterval)
			}
		}
		if list.Problem != nil && r.Report(list.Problem.Error()) {
			r.Log.Error(list.Problem.Error())
		} else if list.Problem == nil {
			r.Report(problem)
		}
	}
}

func (r *Refuser) locked(do func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	do()
}

// resolve finds the deals of the roots that are new in the list. Later deals are screened as they come.
func (r *Refuser) resolve(ctx context.Context, list *refusal.Set) error {
	before := r.resolved // Only Run sets it.
	if before == list {
		return nil
	}
	for root, name := range list.Names {
		if before.Has(root) {
			continue
		}
		ids, err := r.Chain.DealsWith(ctx, name)
		if err != nil {
			return err
		}
		r.locked(func() {
			for _, id := range ids {
				r.roots[id] = root
				r.queue(id)
			}
		})
	}
	r.locked(func() { r.resolved = list })
	return nil
}

// handOver asks the chain to take the provider out of the deals that wait, and returns a problem or "".
func (r *Refuser) handOver(ctx context.Context, list *refusal.Set) (problem string) {
	var waiting []types.DealID
	r.locked(func() {
		maps.DeleteFunc(r.waiting, func(id types.DealID, _ bool) bool {
			root, known := r.roots[id]
			return !r.containing[id] && (!known || !list.Has(root))
		})
		waiting = slices.Sorted(maps.Keys(r.waiting))
	})
	for _, id := range waiting {
		sent, err := r.leave(ctx, id)
		switch {
		case errors.Is(err, authz.ErrNoAuthorizationFound):
			return "its key may not hand refused slots over; run `nilchaind provider init`"
		case err != nil:
			r.Log.Warn("cannot hand a refused slot over", "deal", id, "err", err)
			problem = "it cannot hand a refused slot over"
		default:
			r.locked(func() {
				delete(r.waiting, id)
				if sent {
					r.asked[id] = true
				}
			})
		}
	}
	return problem
}

// leave sends nothing if the provider has no slot of the deal, or has refused it already.
func (r *Refuser) leave(ctx context.Context, id types.DealID) (sent bool, _ error) {
	v, err := r.Chain.Deal(ctx, id, 0)
	if err != nil {
		return false, err
	}
	if !slices.ContainsFunc(v.Slots, func(s types.Slot) bool {
		return s.Names(r.Provider) && (s.Provider != r.Provider || !s.Refused)
	}) {
		return false, nil
	}
	msg := &types.MsgRefuseDeal{Provider: r.Provider, DealId: id}
	if _, err := r.Sender.SendOptional(ctx, msg, refuseGas); err != nil {
		return false, err
	}
	r.Log.Info("refused a deal, whose slot is being handed over", "deal", id, "cid", v.Cid)
	return true, nil
}
