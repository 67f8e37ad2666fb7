package payer

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"time"

	"github.com/nilchain/nilchain/internal/atomicfile"
	"github.com/nilchain/nilchain/internal/textfile"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const ledgerVersion = 1

// ledger is the payer's file. Each sum is synced before it is spent, so neither a restart nor a crash adds to the
// budget, and each deal before it is made, so none is forgotten.
type ledger struct {
	path  string
	limit uint64

	mu    sync.Mutex
	state ledgerState
}

// ledgerState needs only its first three fields.
type ledgerState struct {
	Version int `json:"version"`
	// Spent is what has been spent on Day, by UTC.
	Day   string `json:"day"`
	Spent uint64 `json:"spent"`

	// Height is the highest block of that chain that the worker had seen when it last wrote the file.
	ChainID string      `json:"chain_id,omitempty"`
	Height  int64       `json:"height,omitempty"`
	Deals   []begunDeal `json:"deals,omitempty"`
}

// charge is what a payment has taken from one day's budget.
type charge struct {
	Day    string `json:"day"`
	Amount uint64 `json:"amount"`
}

// begunDeal is a deal that the worker has ordered, and has not seen become active.
type begunDeal struct {
	CID piece.CID `json:"cid"`
	// Height is a block from before the order, and After the owner's last deal for those bytes at that block.
	Height int64        `json:"height"`
	After  types.DealID `json:"after,omitempty"`
	Charge charge       `json:"charge"`
	// Cancelling is the deal's id once an order to cancel it may have been sent. It must not be used after that.
	Cancelling types.DealID `json:"cancelling,omitempty"`
}

func dayOf(t time.Time) string { return t.UTC().Format(time.DateOnly) }

func openLedger(path string, limit uint64) (*ledger, error) {
	l := &ledger{path: path, limit: limit, state: ledgerState{Version: ledgerVersion}}
	text, err := textfile.Read(path)
	if errors.Is(err, fs.ErrNotExist) {
		return l, nil
	} else if err != nil {
		return nil, err
	}
	l.state = ledgerState{}
	err = json.Unmarshal(text, &l.state)
	if err != nil || l.state.Version != ledgerVersion {
		return nil, fmt.Errorf("%s is not a record of spending of version %d; delete it to start today's budget afresh",
			path, ledgerVersion)
	}
	return l, nil
}

func (l *ledger) left(now time.Time) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.state.Day != dayOf(now) {
		return l.limit
	}
	return l.limit - min(l.state.Spent, l.limit)
}

func (l *ledger) highest() (chainID string, height int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.state.ChainID, l.state.Height
}

// see notes a block, for the next change to write down. What was noted of another chain does not hold for this one.
func (l *ledger) see(chainID string, height int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.state.ChainID != chainID {
		l.state.ChainID, l.state.Height, l.state.Deals = chainID, 0, nil
	}
	l.state.Height = max(l.state.Height, height)
}

func (l *ledger) deals() []begunDeal {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.state.Deals)
}

func (l *ledger) deal(cid piece.CID) (begunDeal, bool) {
	for _, d := range l.deals() {
		if d.CID == cid {
			return d, true
		}
	}
	return begunDeal{}, false
}

// charge counts an amount as spent, even beyond the limit. If it is for a new deal, that is recorded with it.
func (l *ledger) charge(now time.Time, amount uint64, deal *begunDeal) (charge, error) {
	charged := charge{Day: dayOf(now), Amount: amount}
	if amount == 0 && deal == nil {
		return charged, nil
	}
	return charged, l.change(func(s *ledgerState) {
		if s.Day != charged.Day {
			s.Day, s.Spent = charged.Day, 0
		}
		s.Spent += amount
		if deal != nil {
			deal.Charge = charged
			s.put(*deal)
		}
	})
}

// refund takes back what was charged and then not spent.
func (l *ledger) refund(c charge) error {
	if c.Amount == 0 {
		return nil
	}
	return l.change(func(s *ledgerState) { s.refund(c) })
}

// update replaces a deal's record, and takes back a part of its charge.
func (l *ledger) update(d begunDeal, refund uint64) error {
	return l.change(func(s *ledgerState) {
		s.refund(charge{d.Charge.Day, refund})
		d.Charge.Amount -= refund
		s.put(d)
	})
}

// forget deletes a deal's record, if there is one, and takes back what was not spent on it.
func (l *ledger) forget(cid piece.CID, refund charge) error {
	return l.change(func(s *ledgerState) {
		s.refund(refund)
		s.remove(cid)
	})
}

func (l *ledger) change(edit func(*ledgerState)) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	next := l.state
	next.Deals = slices.Clone(next.Deals)
	edit(&next)
	text, err := json.Marshal(next)
	if err != nil {
		return err
	}
	if err := atomicfile.Write(l.path, append(text, '\n'), 0o600); err != nil {
		return err
	}
	l.state = next
	return nil
}

func (s *ledgerState) refund(c charge) {
	if s.Day == c.Day {
		s.Spent -= min(c.Amount, s.Spent)
	}
}

func (s *ledgerState) put(d begunDeal) {
	s.remove(d.CID)
	s.Deals = append(s.Deals, d)
}

func (s *ledgerState) remove(cid piece.CID) {
	s.Deals = slices.DeleteFunc(s.Deals, func(d begunDeal) bool { return d.CID == cid })
}
