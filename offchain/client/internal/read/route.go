package read

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	routeVersion = 1
	// MaxRouteSize is the largest file that has a route: one whose roots a File keeps all at once.
	MaxRouteSize = cachedWindows * mdu.WindowSize * mdu.UserBytes
)

// route is what reading a deal needs from the chain.
type route struct {
	Version int
	Deal    types.DealID
	Sources []transfer.Source
	Roots   []mdu.Roots
}

func (r *route) fits(cid piece.CID) bool {
	return r.Version == routeVersion && len(r.Sources) >= mdu.Slots && len(r.Sources) <= mdu.MaxSlots &&
		cid.Size <= MaxRouteSize && uint64(len(r.Roots)) == mdu.Count(cid.Size)
}

// Route returns what OpenRoute needs to read a file while no node answers.
func (o *Opener) Route(ctx context.Context, cid piece.CID) ([]byte, error) {
	if cid.Size > MaxRouteSize {
		return nil, fmt.Errorf("%s is too large for a route", cid)
	}
	file, err := o.Open(ctx, cid.Name())
	if err != nil {
		return nil, err
	}
	r := file.replicas[0]
	found := route{Version: routeVersion, Deal: r.deal.Id, Roots: make([]mdu.Roots, mdu.Count(cid.Size))}
	for i := range found.Roots {
		if found.Roots[i], err = r.roots(ctx, uint64(i)); err != nil {
			return nil, err
		}
	}
	found.Sources = r.opened.Load().sources
	return json.Marshal(found)
}

// OpenRoute is Open without the node, which the File asks only if the route has stopped working.
func (o *Opener) OpenRoute(cid piece.CID, data []byte) (*File, error) {
	var known route
	if json.Unmarshal(data, &known) != nil || !known.fits(cid) {
		return nil, errors.New("that is not a route of version 1 for a file of this size")
	}
	if err := checkRoots(cid, known.Roots); err != nil {
		return nil, fmt.Errorf("the route is not that of %s: %w", cid, err)
	}
	r := newReplica(o, cid, types.Deal{Id: known.Deal})
	for i, window := range slices.Collect(slices.Chunk(known.Roots, mdu.WindowSize)) {
		r.windows.Add(uint64(i), window)
	}
	r.open(known.Sources)
	return &File{opener: o, cid: cid, replicas: []*replica{r}}, nil
}
