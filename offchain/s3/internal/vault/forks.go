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

// fork is a head of the same store that is not in the vault's past, as when the owner has gone back to an earlier
// head. It may rest on any volume older than itself.
type fork struct {
	// end is beyond the id of every volume that it may need. It is 0 for what is no head of this store.
	end volumeID
	// unsure is when it could not be read.
	unsure time.Time
}

// forkEnd is the highest end of some CIDs, none of which is in the vault's records.
func (s *sealer) forkEnd(ctx context.Context, cids []string) (end volumeID, _ error) {
	maps.DeleteFunc(s.forks, func(cid string, known fork) bool {
		return !slices.Contains(cids, cid) || !known.unsure.IsZero() && time.Since(known.unsure) > forkPause
	})
	for _, cid := range cids {
		if _, found := s.forks[cid]; !found {
			paid, err := s.network.Paid(ctx, cid)
			if err != nil {
				return 0, err
			}
			if !paid {
				continue
			}
			s.forks[cid] = s.readFork(ctx, cid)
		}
		end = max(end, s.forks[cid].end)
	}
	return end, nil
}

func (s *sealer) readFork(ctx context.Context, cid string) fork {
	ctx, cancel := context.WithTimeout(ctx, forkWait)
	defer cancel()
	head, err := s.spool.keys.readSummary(ctx, s.network, cid)
	switch {
	case errors.Is(err, ErrDamaged), err == nil && head.Store != s.sealed().Store:
		return fork{}
	case err != nil:
		s.log.Warn("cancels no old deal while it cannot read what one of the key's names points at",
			"cid", cid, "err", err)
		return fork{end: never, unsure: time.Now()}
	default:
		return fork{end: head.NextVolume}
	}
}
