package client

import (
	"context"
	"errors"
	"fmt"

	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// keptCopies bounds the copies that are held on to while the rest are compared.
const keptCopies = 3

// unambiguous runs a search. For a v1 CID, it lets use see copies only once all have proved to agree.
func (c *Client) unambiguous(ctx context.Context, name piece.Name, use func(*Copy) error, search func(use func(*Copy) error) error) error {
	if _, sized := name.Size(); sized {
		return search(use)
	}
	var copies []*Copy
	err := search(func(found *Copy) error {
		switch {
		case len(copies) > 0 && !copies[0].agrees(found):
			return ambiguous(name, copies[0].cid, found.cid)
		case len(copies) == 0 || len(copies) < keptCopies && copies[0].cid == found.cid:
			copies = append(copies, found)
		}
		return aggregate.ErrFalseEntry // This asks for the next.
	})
	if len(copies) == 0 || errors.Is(err, ErrAmbiguous) || ctx.Err() != nil || !isCopysFault(err) && !errors.Is(err, aggregate.ErrFalseEntry) {
		return err
	}
	for _, found := range copies {
		if err = use(found); !isCopysFault(err) {
			break
		}
	}
	return err
}

// agrees takes a copy that was found later, when those of known size have all come. One that is trimmed
// may be this one without its last zeros.
func (c *Copy) agrees(later *Copy) bool {
	return c.cid == later.cid || later.trimmed && !c.trimmed && later.cid.Size < c.cid.Size && piece.Height(later.cid.Size) == piece.Height(c.cid.Size)
}

func ambiguous(name piece.Name, a, b piece.CID) error {
	return fmt.Errorf("%w: %s; use a v2 CID, such as %s (%d bytes) or %s (%d bytes)", ErrAmbiguous, name, a, a.Size, b, b.Size)
}
