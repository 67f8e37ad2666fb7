package client

import (
	"context"
	"errors"

	"github.com/nilchain/nilchain/offchain/client/internal/read"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// keptCopies bounds the copies that are held on to while the rest are compared.
const keptCopies = 3

// unambiguous runs a search. For a v1 CID, it lets use see copies only once all have proved to agree.
func unambiguous(ctx context.Context, name piece.Name, use copyUser, search func(copyUser) error) error {
	if _, sized := name.Size(); sized {
		return search(use)
	}
	var copies []*Copy
	err := search(func(found *Copy) error {
		switch {
		case len(copies) > 0 && !copies[0].agrees(found):
			return read.Ambiguous(name, copies[0].cid, found.cid)
		case len(copies) == 0 || len(copies) < keptCopies && copies[0].cid == found.cid:
			copies = append(copies, found)
		}
		return aggregate.ErrFalseEntry // This asks for the next.
	})
	sawAll := isCopysFault(err) || errors.Is(err, aggregate.ErrFalseEntry)
	if len(copies) == 0 || errors.Is(err, ErrAmbiguous) || ctx.Err() != nil || !sawAll {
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
	lacksZeros := later.cid.Size < c.cid.Size && piece.Height(later.cid.Size) == piece.Height(c.cid.Size)
	return c.cid == later.cid || later.trimmed && !c.trimmed && lacksZeros
}
