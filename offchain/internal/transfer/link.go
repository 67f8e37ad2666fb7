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

// flow is one download, whose body is read through it.
type flow struct {
	link     *link
	endpoint string
	body     io.Reader
	moved    time.Time
}

// begin counts a download until its end.
func (l *link) begin(endpoint string) *flow {
	l.mu.Lock()
	defer l.mu.Unlock()
	f := &flow{link: l, endpoint: endpoint}
	l.flows[f] = true
	return f
}

func (f *flow) Read(p []byte) (int, error) {
	n, err := f.body.Read(p)
	f.link.mu.Lock()
	defer f.link.mu.Unlock()
	f.link.share += float64(n) / float64(len(f.link.flows))
	f.moved = time.Now()
	return n, err
}

func (f *flow) end() {
	f.link.mu.Lock()
	defer f.link.mu.Unlock()
	delete(f.link.flows, f)
}

// now is the reading to give to explains later.
func (l *link) now() float64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.share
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
			sending[f.endpoint] = true
		}
	}
	return len(sending) > mdu.Slots-mdu.DataSlots
}
