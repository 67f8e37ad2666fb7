package gateway

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"time"

	"github.com/nilchain/nilchain/internal/atomicfile"
	"github.com/nilchain/nilchain/internal/textfile"
)

const (
	budgetFile    = "gateway-spending.json"
	budgetVersion = 1
)

// budget limits what is spent in a day. Each sum is synced before it is spent, so neither a restart
// nor a crash adds to it.
type budget struct {
	path  string
	limit uint64

	mu    sync.Mutex
	today spending
}

type spending struct {
	Version int    `json:"version"`
	Day     string `json:"day"`
	Spent   uint64 `json:"spent"`
}

func dayOf(t time.Time) string { return t.UTC().Format(time.DateOnly) }

func openBudget(path string, limit uint64) (*budget, error) {
	b := &budget{path: path, limit: limit}
	text, err := textfile.ReadAtMost(path, 1)
	if errors.Is(err, fs.ErrNotExist) {
		return b, nil
	} else if err != nil {
		return nil, err
	}
	if json.Unmarshal(text, &b.today) != nil || b.today.Version != budgetVersion {
		return nil, fmt.Errorf("%s is not a record of spending of version %d; delete it to start today's budget afresh", path, budgetVersion)
	}
	return b, nil
}

func (b *budget) left(now time.Time) uint64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.limit - min(b.spent(now), b.limit)
}

func (b *budget) spent(now time.Time) uint64 {
	if b.today.Day != dayOf(now) {
		return 0
	}
	return b.today.Spent
}

// reserve counts an amount as spent, or reports that too little is left.
func (b *budget) reserve(now time.Time, amount uint64) (bool, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	spent := b.spent(now)
	if amount > b.limit-min(spent, b.limit) {
		return false, nil
	}
	return true, b.save(spending{budgetVersion, dayOf(now), spent + amount})
}

// release takes back what was reserved at that time and then not spent.
func (b *budget) release(reserved time.Time, amount uint64) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.today.Day != dayOf(reserved) {
		return nil
	}
	return b.save(spending{budgetVersion, b.today.Day, b.today.Spent - min(amount, b.today.Spent)})
}

func (b *budget) save(next spending) error {
	text, err := json.Marshal(next)
	if err == nil {
		err = atomicfile.Write(b.path, append(text, '\n'), 0o600)
	}
	if err == nil {
		b.today = next
	}
	return err
}
