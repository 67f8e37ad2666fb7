package vault

import (
	"cmp"
	"slices"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

const (
	// Sparse volumes are rewritten while more than maxWaste times the bytes in use is paid for. While
	// writes are pouring in, much of what would be copied is about to die, so busyWaste is allowed.
	maxWaste, busyWaste = 1.25, 2.0
	// A volume with less than tinyBytes in use goes into the next seal, which pays for a whole MDU anyway.
	tinyBytes = mdu.UserBytes / 2
	// minGain is what a round has to save if nothing else calls for it. The round's own head can waste one MDU.
	minGain = 2 * mdu.UserBytes
	// A volume has at most volumeExtents, and a round copies no more, as each takes memory.
	volumeExtents = 125_000
)

// compaction is the choice of what a round replaces.
type compaction struct {
	victims []volumeID
	// keptRuns is the number of runs that stay where they are.
	keptRuns int
	// copied is the bytes of extents to fetch, written that with the runs that are written again, and gain how much
	// less is paid for afterwards.
	copied, written, gain int64
	extents               int64
}

func (c compaction) needsRewrite(config Config) bool {
	return c.copied > config.roundCopy() && c.gain >= minGain
}

// bounds are what a compaction is planned within.
type bounds struct {
	sealSize int64
	// It copies at most limit bytes, and none from volumes to skip.
	limit int64
	skip  func(volumeID) bool
	busy  bool
	// rewritten has copied its victims already. It may be nil.
	rewritten *rewrite
}

// usage is a volume as compaction sees it.
type usage struct {
	id            volumeID
	paid, used    int64
	live, extents int64
}

func (u usage) fill() float64 { return float64(u.used) / float64(u.paid) }

// runBytes returns the bytes that runs take in each volume.
func runBytes(runs []run) map[volumeID]int64 {
	bytes := map[volumeID]int64{}
	for _, r := range runs {
		for _, x := range r.Extents {
			bytes[x.Volume] += storedSize(x.Size)
		}
	}
	return bytes
}

func totalRunBytes(runs []run) (total int64) {
	for _, bytes := range runBytes(runs) {
		total += bytes
	}
	return total
}

// firstRunIn returns the index of the first run that has an extent in such a volume, or -1.
func firstRunIn(runs []run, such func(volumeID) bool) int {
	return slices.IndexFunc(runs, func(r run) bool {
		return slices.ContainsFunc(r.Extents, func(x placedExtent) bool { return such(x.Volume) })
	})
}

// planCompaction takes the emptiest volumes first.
func planCompaction(tx *Tx, runs []run, b bounds) compaction {
	c := compaction{keptRuns: runsToKeep(tx, runs)}
	var (
		all                  []usage
		totalPaid, totalUsed int64
	)
	inRuns := runBytes(runs[:c.keptRuns])
	for key, vol := range volumes.Range(tx, "", "") {
		id := volumeID(numberIn(key))
		u := usage{id, paid(vol.Size), vol.Live + inRuns[id], vol.Live, vol.Extents}
		// Tiny extents fill an MDU by their number, and copying them would gain nothing.
		u.used = max(u.used, u.extents*mdu.UserBytes/volumeExtents)
		all = append(all, u)
		totalPaid, totalUsed = totalPaid+u.paid, totalUsed+u.used
	}
	slices.SortStableFunc(all, func(a, b usage) int { return cmp.Compare(a.fill(), b.fill()) })
	// The round has a head of its own to pay for.
	totalPaid += mdu.UserBytes
	allowed := maxWaste
	if b.busy {
		allowed = busyWaste
	}
	for _, u := range all {
		wasteful := float64(totalPaid) > allowed*float64(totalUsed)+minGain && u.fill() < 1/maxWaste
		fits := c.copied+u.live <= b.limit && c.extents+u.extents <= volumeExtents && !b.skip(u.id)
		if b.rewritten.copies(u.id) {
			u.live, u.extents = 0, 0
		} else if !wasteful && u.used >= tinyBytes || u.live > 0 && !fits {
			continue
		}
		c.victims = append(c.victims, u.id)
		c.extents += u.extents
		c.copied += u.live
		c.gain += u.paid
		totalPaid -= u.paid - u.used
		// A run in the volume is written again from the index, and so are those after it.
		if i := firstRunIn(runs[:c.keptRuns], func(id volumeID) bool { return id == u.id }); i >= 0 {
			c.keptRuns = i
		}
	}
	c.written = c.copied + totalRunBytes(runs[c.keptRuns:])
	// Each full volume may end in a part-filled MDU.
	c.gain -= paid(c.written+1) + c.written/b.sealSize*mdu.UserBytes
	return c
}
