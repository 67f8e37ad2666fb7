package bucket

import (
	"crypto/md5"
	"fmt"
	"slices"
	"time"
)

// objects is how many keys the user writes to. They are few, so that most writes replace something.
const objects = 6

// etag identifies an object's bytes, as S3 does.
type etag string

// absent stands for no object.
const absent etag = "nothing"

func etagOf(data []byte) etag { return etag(fmt.Sprintf(`"%x"`, md5.Sum(data))) }

// change is a write or a deletion that the worker may have made.
type change struct {
	object  int
	content etag
	// acknowledged is when the worker vouched for it, or zero.
	acknowledged time.Time
}

func (c change) certain() bool { return !c.acknowledged.IsZero() }

// history is all that has been asked of one store, in order.
type history struct {
	changes []change
	// sealed counts the changes up to the last that is known to be sealed.
	sealed int
}

// allowed lists what an object may hold: what was last acknowledged, or anything that was tried after that.
func (h *history) allowed(object int) []etag {
	contents := []etag{absent}
	for _, c := range h.changes {
		if c.object != object {
			continue
		}
		if c.certain() {
			contents = nil
		}
		contents = append(contents, c.content)
	}
	return contents
}

// observe reports whether a read is allowed. The worker answers only from what it has synced, so it vouches for it.
func (h *history) observe(object int, content etag) bool {
	allowed := h.allowed(object)
	if len(allowed) > 1 {
		h.changes = append(h.changes, change{object, content, time.Now()})
	}
	return slices.Contains(allowed, content)
}

func (h *history) unsealed() bool { return slices.ContainsFunc(h.changes[h.sealed:], change.certain) }

// sealUntil notes that all that was acknowledged by a time is sealed, and reports whether that is news.
func (h *history) sealUntil(t time.Time) bool {
	before := h.sealed
	for i := before; i < len(h.changes); i++ {
		if c := h.changes[i]; c.certain() && !c.acknowledged.After(t) {
			h.sealed = i + 1
		}
	}
	return h.sealed > before
}

// recovered returns the history of a store that is rebuilt from the present head. It may lack what is not known to
// be sealed.
func (h *history) recovered() history {
	changes := slices.Clone(h.changes)
	for i := h.sealed; i < len(changes); i++ {
		changes[i].acknowledged = time.Time{}
	}
	return history{changes, h.sealed}
}
