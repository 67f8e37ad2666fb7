package disk

import (
	"math/rand/v2"
	"slices"
)

// journalLimit bounds the changes that a disk remembers, and with them the removed files that it holds on to. Older
// changes become durable, as they do on a real disk.
const journalLimit = 1024

// fate is what a loss of power does to the unsynced changes of a file or a folder.
type fate int

const (
	kept fate = iota
	dropped
	torn // some are kept
	fates
)

func drawFate(random *rand.Rand) fate { return fate(random.IntN(int(fates))) }

// edit makes a name in a folder stand for a node, or for nothing.
type edit struct {
	folder *node
	name   string
	node   *node
}

// change is a creation, a rename or a removal, which a loss of power keeps or undoes as a whole.
type change struct {
	undo  []edit    // empty once the change is durable
	needs []*change // the earlier changes without which this one cannot be kept
}

func (c *change) need(earlier *change) {
	if earlier != nil {
		c.needs = append(c.needs, earlier)
	}
}

// commit makes the change durable, with all that it needs.
func (c *change) commit() {
	for _, e := range c.undo {
		if e.folder.unsynced[e.name] == c {
			delete(e.folder.unsynced, e.name)
		}
	}
	needs := c.needs
	c.undo, c.needs = nil, nil
	for _, earlier := range needs {
		earlier.commit()
	}
}

// journal is the recent changes to a disk's folders, oldest first.
type journal struct {
	changes  []*change
	lastMove *change // of a folder into another
}

// apply makes one change. A rename is two edits, of which the first gives the new name.
func (j *journal) apply(edits ...edit) {
	c := &change{}
	if len(edits) == 2 && edits[0].folder != edits[1].folder {
		j.orderMove(c, edits[0])
	}
	if replaced := edits[0].folder.entries[edits[0].name]; replaced != nil {
		// A folder cannot go before what was moved out of it.
		for _, earlier := range replaced.unsynced {
			c.need(earlier)
		}
	}
	for _, e := range edits {
		c.need(e.folder.unsynced[e.name])
		c.undo = append(c.undo, edit{e.folder, e.name, e.folder.entries[e.name]})
		e.folder.unsynced[e.name] = c
		e.folder.set(e.name, e.node)
	}
	j.changes = append(j.changes, c)
	if len(j.changes) >= journalLimit {
		j.commitFirst(journalLimit / 2)
	}
}

// orderMove sees to it that what moves to another folder stays reachable: the way to that folder must be kept too,
// and folders move in order, or two could end up inside each other.
func (j *journal) orderMove(c *change, to edit) {
	for folder := to.folder; folder.parent != nil; folder = folder.parent {
		c.need(folder.parent.unsynced[folder.name])
	}
	if to.node.isFolder() {
		c.need(j.lastMove)
		j.lastMove = c
	}
}

func (j *journal) commitFirst(n int) {
	for _, c := range j.changes[:n] {
		c.commit()
	}
	j.changes = slices.Delete(j.changes, 0, n)
}

// crash undoes some of the unsynced changes, and returns how many. It leaves the nodes' links and parents stale.
func (j *journal) crash(random *rand.Rand) (undone int) {
	folders := map[*node]fate{}
	for _, c := range j.changes {
		if len(c.undo) == 0 {
			continue
		}
		folder := c.undo[0].folder
		if _, drawn := folders[folder]; !drawn {
			folders[folder] = drawFate(random)
		}
		if folders[folder] == kept || folders[folder] == torn && random.IntN(2) == 0 {
			c.commit()
		}
	}
	for _, c := range slices.Backward(j.changes) {
		if len(c.undo) > 0 {
			undone++
		}
		for _, e := range c.undo {
			delete(e.folder.unsynced, e.name)
			delete(e.folder.entries, e.name)
			if e.node != nil {
				e.folder.entries[e.name] = e.node
			}
		}
	}
	*j = journal{}
	return undone
}
