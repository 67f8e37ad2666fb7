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
)

// Head is the state of the vault's name. It is zero before the first seal.
type Head struct {
	CID      string
	Sequence uint64
}

// Network keeps a vault's volumes and its name. Volumes are named by their CIDs.
type Network interface {
	Head(ctx context.Context) (Head, error)
	// Store returns once a volume is in an active deal that renews. Repeating it costs nothing.
	Store(ctx context.Context, cid piece.CID, data io.ReaderAt) error
	// MoveHead points the name at a volume, if the name is still as given.
	MoveHead(ctx context.Context, from Head, to string) error
	// Cancel ends the deals of some volumes, atomically with moving the name to where it is. So it has
	// no effect if another vault has sealed meanwhile, and one that is about to seal has to start again.
	Cancel(ctx context.Context, at Head, cids []string) error
	// Stored lists the volumes that the key has live deals of, leaving out those that are known.
	Stored(ctx context.Context, known map[string]bool) ([]string, error)
	// Route returns what lets Read do without a node.
	Route(ctx context.Context, cid string) ([]byte, error)
	// Read fills p from a volume. The route may be nil or out of date.
	Read(ctx context.Context, cid string, route, p []byte, offset int64) error
}
