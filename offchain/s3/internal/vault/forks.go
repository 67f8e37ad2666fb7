package vault

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"
)

const (
	// forkWait is how long the sealer waits to read what a name points at, and forkPause how long it then takes a
	// failure for an answer.
	forkWait, forkPause = 20 * time.Second, 10 * time.Minute
)

// forks remembers, by CID, what the owner's other names point at. A fork is a head of the same store that is not in
// the vault's past, as when the owner has gone back to an earlier head. It may rest on any volume older than itself.
type forks map[string]fork

type fork struct {
	// end is beyond the id of every volume that it may need. It is 0 for what is no head of this store.
	end volumeID
	// unsure is when it could not be read.
	unsure time.Time
}

// end is the highest of those of some CIDs, none of which is in the vault's records.
func (f forks) end(ctx context.Context, v *Vault, cids []string) (end volumeID, _ error) {
	maps.DeleteFunc(f, func(cid string, known fork) bool {
		return !slices.Contains(cids, cid) || !known.unsure.IsZero() && time.Since(known.unsure) > forkPause
	})
	for _, cid := range cids {
		if _, found := f[cid]; !found {
			paid, err := v.network.Paid(ctx, cid)
			if err != nil {
				return 0, err
			}
			if !paid {
				continue
			}
			f[cid] = v.readFork(ctx, cid)
		}
		end = max(end, f[cid].end)
	}
	return end, nil
}

func (v *Vault) readFork(ctx context.Context, cid string) fork {
	ctx, cancel := context.WithTimeout(ctx, forkWait)
	defer cancel()
	s, err := v.readSummary(ctx, cid)
	switch {
	case errors.Is(err, ErrDamaged), err == nil && s.Store != v.sealed.Store:
		return fork{}
	case err != nil:
		v.log.Warn("cancels no old deal while it cannot read what one of the key's names points at", "cid", cid, "err", err)
		return fork{end: never, unsure: time.Now()}
	default:
		return fork{end: s.NextVolume}
	}
}
