package altda

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"slices"
	"sync"
	"time"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/availability"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/payer"
	datypes "github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	worldID = "world-1"
	// retention is that of a world's validators, and submitTime is how long they take to make a payload available.
	retention, submitTime = 20 * time.Minute, 3 * time.Second
	// A small payload takes payloadFee and payloadDeposit, and its deal termCost and dealDeposit.
	payloadFee, payloadDeposit, termCost, dealDeposit = 50_010, 1000, 8640, 100_000
)

var errDown = errors.New("it is down")

// world is a chain with a block every second, its validators and its providers, all in memory. It takes no fees for
// gas. It runs on the clock of a synctest bubble.
type world struct {
	born time.Time

	mu sync.Mutex
	// A part that is down fails every call. Providers that hang answer none.
	nodeDown, validatorsDown, providersDown, providersHang bool
	// nodeAt, if set, is the block at which the node stands, without knowing that it is behind.
	nodeAt int64
	// submitErr fails submissions. Unless it matches availability.ErrUnpaid, the payload becomes available anyway.
	submitErr error

	balance, renewals int64
	candidates        []datypes.Candidate
	payloads          map[availability.Root][]byte
	deals             []types.Deal
	// puts has the time of each try to make a deal active, and recorded the payloads that the chain knows the place of.
	puts     []time.Time
	recorded map[piece.CID][]byte
	stored   map[types.DealID][]byte
}

func newWorld(balance int64) *world {
	return &world{
		born: time.Now(), balance: balance, payloads: map[availability.Root][]byte{},
		recorded: map[piece.CID][]byte{}, stored: map[types.DealID][]byte{},
	}
}

func (w *world) locked(work func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	work()
}

// ask is a call to the node.
func (w *world) ask(work func()) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.nodeDown {
		return chain.ErrUnreachable
	}
	work()
	return nil
}

func (w *world) height() int64 { return 1 + int64(time.Since(w.born)/time.Second) }

// shown is the node's height. It is called with mu held.
func (w *world) shown() int64 { return cmp.Or(w.nodeAt, w.height()) }

func (w *world) ChainID() string { return worldID }

func (w *world) Owner() string { return "server" }

func (w *world) Height(context.Context) (height int64, _ error) {
	err := w.ask(func() { height = w.shown() })
	return height, err
}

func (w *world) Status(ctx context.Context) (chain.Status, error) {
	height, err := w.Height(ctx)
	return chain.Status{ChainID: worldID, Height: height}, err
}

func (w *world) Tip(ctx context.Context) (string, int64, error) {
	height, err := w.Height(ctx)
	return worldID, height, err
}

func (w *world) Rules(context.Context) (*rules, error) {
	params := datypes.DefaultParams()
	params.Deposit = payloadDeposit
	return &rules{params, retention}, w.ask(func() {})
}

func (w *world) Account(context.Context, int64) (a payer.Account, _ error) {
	err := w.ask(func() {
		a = payer.Account{
			Balance: math.NewInt(w.balance), Renewals: math.NewInt(w.renewals),
			PerEpoch: math.NewInt(int64(len(w.stored)) * mdu.Slots),
			Params:   types.DefaultParams(), GasPrice: math.LegacyZeroDec(),
		}
	})
	return a, err
}

func (w *world) Deals(_ context.Context, _ int64, cid piece.CID) (deals []types.Deal, _ error) {
	err := w.ask(func() { deals = slices.Clone(w.deals) })
	return slices.DeleteFunc(deals, func(d types.Deal) bool { return d.Cid != cid.String() }), err
}

// live is called with mu held.
func (w *world) live(cid piece.CID) int {
	return slices.IndexFunc(w.deals, func(d types.Deal) bool { return d.Cid == cid.String() && d.Status.Live() })
}

func (w *world) Due(_ context.Context, _ int64, options client.PutOptions) (cost, deposit math.Int, _ error) {
	cost, deposit = math.ZeroInt(), math.ZeroInt()
	err := w.ask(func() {
		if w.live(*options.CID) < 0 {
			cost, deposit = math.NewInt(termCost), math.NewInt(dealDeposit)
		}
	})
	return cost, deposit, err
}

// Put pays for a deal unless there is one, and then needs the providers.
func (w *world) Put(ctx context.Context, source io.ReaderAt, options client.PutOptions) (*client.Stored, error) {
	var (
		i          int
		down, hang bool
	)
	err := w.ask(func() {
		if w.live(*options.CID) < 0 {
			w.balance -= termCost + dealDeposit
			w.deals = append(w.deals, types.Deal{
				Id: types.DealID(len(w.deals) + 1), Cid: options.CID.String(), Status: types.DealPending,
				SlotRate: math.OneInt(), Slots: make([]types.Slot, mdu.Slots),
			})
		}
		w.puts = append(w.puts, time.Now())
		i, down, hang = w.live(*options.CID), w.providersDown, w.providersHang
	})
	if err != nil {
		return nil, err
	}
	options.Progress(client.Uploading, 0)
	if hang {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	if down {
		return nil, errDown
	}
	data, err := io.ReadAll(io.NewSectionReader(source, 0, int64(options.CID.Size)))
	if err != nil {
		return nil, err
	}
	stored := new(client.Stored)
	return stored, w.ask(func() {
		w.deals[i].Status, w.stored[w.deals[i].Id] = types.DealActive, data
		stored.Deal.Deal = w.deals[i]
	})
}

func (w *world) Cancel(_ context.Context, deal types.Deal) error {
	return w.ask(func() {
		w.deals[deal.Id-1].Status = types.DealCancelled
		w.balance += termCost + dealDeposit
	})
}

func (w *world) Send(_ context.Context, msg sdk.Msg) error {
	var saved int64
	switch msg := msg.(type) {
	case *types.MsgFundRenewals:
		saved = msg.Amount.Amount.Int64()
	case *types.MsgWithdrawRenewals:
		saved = -msg.Amount.Amount.Int64()
	}
	return w.ask(func() { w.balance, w.renewals = w.balance-saved, w.renewals+saved })
}

// Submit goes on if its caller stops waiting, as a transaction that has been sent does.
func (w *world) Submit(ctx context.Context, payload []byte) (*availability.Receipt, error) {
	w.mu.Lock()
	failure := w.submitErr
	if errors.Is(failure, availability.ErrUnpaid) {
		w.mu.Unlock()
		return nil, failure
	}
	final := w.height() + int64(submitTime/time.Second)
	receipt := &availability.Receipt{
		Root: sha256.Sum256(payload), Candidate: uint64(len(w.candidates) + 1),
		FinalHeight: final, RetainHeight: final + int64(retention/time.Second),
	}
	w.balance -= payloadFee + payloadDeposit
	w.payloads[receipt.Root] = slices.Clone(payload)
	w.candidates = append(w.candidates, datypes.Candidate{
		Id: receipt.Candidate, Height: w.height(), RetainHeight: receipt.RetainHeight,
		Terms: datypes.Terms{Root: receipt.Root[:], PayloadSize: uint64(len(payload))},
	})
	w.mu.Unlock()
	select {
	case <-time.After(submitTime):
		return receipt, failure
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (w *world) Candidates(_ context.Context, from uint64) (own []datypes.Candidate, next uint64, _ error) {
	err := w.ask(func() {
		next = from
		for _, c := range w.candidates {
			if c.Id < from || c.Height > w.shown() || c.RetainHeight < w.shown() {
				continue
			}
			c.Status = datypes.StatusPending
			if c.Height+int64(submitTime/time.Second) <= w.shown() {
				c.Status = datypes.StatusAvailable
			}
			own, next = append(own, c), c.Id+1
		}
	})
	return own, next, err
}

func (w *world) Record(_ context.Context, deal types.DealID, packed *aggregate.Aggregate) error {
	return w.ask(func() {
		for i := range packed.Len() {
			segment := packed.Segment(i)
			w.recorded[segment.CID] = w.stored[deal][aggregate.Unpadded(segment.Offset):][:segment.CID.Size]
		}
	})
}

func (w *world) Keeps(_ context.Context, cid piece.CID) (kept bool, _ error) {
	err := w.ask(func() { kept = w.recorded[cid] != nil })
	return kept, err
}

type (
	worldValidators struct{ *world }
	worldProviders  struct{ *world }
)

func (w *world) Close() {}

func (w worldValidators) Get(_ context.Context, root availability.Root) ([]byte, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	retains := func(c datypes.Candidate) bool { return c.Terms.ErasureRoot() == root && c.RetainHeight >= w.height() }
	switch {
	case !slices.ContainsFunc(w.candidates, retains):
		return nil, availability.ErrUnknown
	case w.validatorsDown:
		return nil, errDown
	}
	return w.payloads[root], nil
}

func (w worldProviders) Get(_ context.Context, name piece.Name, to io.Writer) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	for cid, payload := range w.recorded {
		if cid.Name() != name {
			continue
		}
		if w.providersDown {
			return client.ErrUnavailable
		}
		_, err := to.Write(payload)
		return err
	}
	return client.ErrNotFound
}
