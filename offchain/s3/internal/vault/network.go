package vault

import (
	"context"
	"errors"
	"io"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

var (
	// ErrHeadMoved is the network's answer if the name is not as the caller saw it.
	ErrHeadMoved = errors.New("the name has changed")
	// ErrGone is its answer for a volume that has no readable deal.
	ErrGone = errors.New("the volume's deal has ended")
	// ErrFunds is its answer if the key has too little money.
	ErrFunds = errors.New("too little money")
	// ErrBudget is its answer if the money is there, but may not be spent today.
	ErrBudget = errors.New("over budget")
)

// Head is the state of the vault's name. It is zero if there is no such name.
type Head struct {
	CID string
	// Sequence only guards changes. It starts again when the name is removed, so it tells no head's age.
	Sequence uint64
}

// Network keeps a vault's volumes and its name. Volumes are named by their CIDs.
//
// What it reads may be out of date, unless it says otherwise. What it changes is checked against the true
// state, and a change that returns an error may still take effect, even later.
type Network interface {
	Funds

	Head(ctx context.Context) (Head, error)
	// LatestHead is Head from a node that has shown that it keeps up with the chain. It may take a block.
	LatestHead(ctx context.Context) (Head, error)
	// Names returns the vault's name, and what the key's other names point at, all as of one block.
	Names(ctx context.Context) (own Head, others []string, _ error)

	// Store returns once a volume is in an active deal, which does not renew yet. Repeating it costs nothing.
	Store(ctx context.Context, use Use, cid piece.CID, data io.ReaderAt) error
	// Paid reports whether a volume has a deal, which may be pending.
	Paid(ctx context.Context, cid string) (bool, error)
	// MoveHead points the name at a volume, if the name is still as given. With that it has the added volumes
	// renew. If one of those has no deal, it returns ErrGone and the name stays.
	MoveHead(ctx context.Context, from Head, to string, added ...string) error
	// Keep makes sure that volumes in use are kept for the vault's own sake, and not only for a name's. It sends
	// nothing for those that MoveHead has added.
	Keep(ctx context.Context, cids []string) error
	// Release lets go of volumes, if the name is still as given. That ends their deals, unless the owner keeps
	// those too. A volume that has no deal is passed over.
	Release(ctx context.Context, at Head, cids []string) error

	// Route returns what lets Read do without a node.
	Route(ctx context.Context, cid string) ([]byte, error)
	// Read fills p from a volume. The route may be nil or out of date.
	Read(ctx context.Context, cid string, route, p []byte, offset int64) error
}

// Funds is the money that pays for volumes. Only Look waits for anything.
type Funds interface {
	// Look reads the balances, for Check.
	Look(ctx context.Context) error
	// Owe says what sealing the acknowledged writes will take. Lesser uses leave that alone.
	Owe(backlog Load)
	// Check returns ErrFunds or ErrBudget if a use cannot pay for a load now.
	Check(use Use, load Load) error
}

// Use is what money is spent on.
type Use int

// ForWrites comes before the renewal of deals, and ForCompaction after it.
const (
	ForWrites Use = iota
	ForCompaction
)

// Load is new volumes to pay for.
type Load struct {
	Bytes, Volumes int64
	// NewName is set if the name has to be made too, which locks a deposit.
	NewName bool
}

func tooDear(err error) bool { return errors.Is(err, ErrFunds) || errors.Is(err, ErrBudget) }
