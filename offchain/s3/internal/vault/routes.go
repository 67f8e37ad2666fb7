package vault

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"
)

// routesPerWatch routes are read again at each watch, in turn, as providers change.
const routesPerWatch = 8

// routeKeeper keeps the volumes' routes and pins up to date, and so learns of those that have lost their deals.
type routeKeeper struct {
	*env
	next      volumeID
	refreshed time.Time
	failing   bool
	// lost has the volumes whose deals a node has shown as ended. It is never a reason to let go of anything.
	lost map[volumeID]bool
}

// refresh leaves a route that it cannot get as it is. It reports whether it has learnt of a loss.
func (k *routeKeeper) refresh(ctx context.Context) (news bool) {
	if time.Since(k.refreshed) < watchInterval {
		return false
	}
	turn, from := map[volumeID]string{}, k.next
	k.next, k.refreshed = 0, time.Now()
	_ = k.index.View(func(tx *Tx) error { // With an error there are just fewer.
		for key, vol := range volumes.Range(tx, "", from.key()) {
			if len(turn) == routesPerWatch {
				k.next = volumeID(numberIn(key))
				break
			}
			turn[volumeID(numberIn(key))] = vol.CID
		}
		return nil
	})
	for id, cid := range turn {
		switch err := k.saveRoute(ctx, id, cid); {
		case err == nil:
			delete(k.lost, id)
		case errors.Is(err, ErrGone) && !k.lost[id]:
			k.lost[id], news = true, true
			k.log.Error("a volume is lost", "cid", cid, "err", err)
		}
	}
	err := k.network.Keep(ctx, slices.Sorted(maps.Values(turn)))
	if err != nil && !k.failing && ctx.Err() == nil {
		k.log.Warn("cannot check the pins of its volumes", "err", err)
	}
	k.failing = err != nil
	return news
}

// firstLostRun returns the index of the first run that is in a lost volume, or -1.
func (k *routeKeeper) firstLostRun(runs []run) int {
	return firstRunIn(runs, func(id volumeID) bool { return k.lost[id] })
}

func (e *env) saveRoute(ctx context.Context, id volumeID, cid string) error {
	route, err := e.network.Route(ctx, cid)
	if err != nil {
		return err
	}
	return e.index.housekeep(func(tx *Tx) {
		if old, _ := tx.get(routePrefix + id.key()); !slices.Equal(old, route) {
			tx.set(routePrefix+id.key(), route)
		}
	})
}
