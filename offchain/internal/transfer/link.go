package transfer

import (
	"io"
	"sync"
	"time"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

const (
	// A download is starved once an even share of the link would have brought it starvedBytes, in the
	// time that it has waited for one blob. TCP often gives one connection a third of what another gets.
	starvedBytes = 6 * kzg.BlobSize
	// flowMemory is how long a download counts as moving after its last byte.
	flowMemory = 5 * time.Second
)

// link watches all of a Client's downloads together, to tell a slow provider from a slow link at this
// end. Asking others helps with the first, and only adds to the load with the second.
type link struct {
	mu    sync.Mutex
	flows map[*flow]bool
	// share is what a download would have received by now, had it always had an even part of all bytes.
	share float64
}

// flow is one download.
type flow struct {
	endpoint string
	moved    time.Time
}

// begin counts a download until end is called. Its body is to be read through watch.
func (l *link) begin(endpoint string) (watch func(io.Reader) io.Reader, end func()) {
	f := &flow{endpoint: endpoint}
	l.locked(func() { l.flows[f] = true })
	watch = func(body io.Reader) io.Reader {
		return readerFunc(func(p []byte) (int, error) {
			n, err := body.Read(p)
			l.locked(func() { l.share, f.moved = l.share+float64(n)/float64(len(l.flows)), time.Now() })
			return n, err
		})
	}
	return watch, func() { l.locked(func() { delete(l.flows, f) }) }
}

func (l *link) locked(do func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	do()
}

// now is the reading to give to explains later.
func (l *link) now() (share float64) {
	l.locked(func() { share = l.share })
	return share
}

// explains reports whether a wait that began at a reading is the link's doing: more providers are
// sending than a deal can do without, and on the whole they have not been much faster.
func (l *link) explains(since float64) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.share-since >= starvedBytes {
		return false
	}
	sending := map[string]bool{}
	for f := range l.flows {
		if time.Since(f.moved) < flowMemory {
			if sending[f.endpoint] = true; len(sending) > mdu.Slots-mdu.DataSlots {
				return true
			}
		}
	}
	return false
}
