package availability

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
)

const (
	encodingLifetime = 30 * time.Second
	// expansion bounds an encoding's memory, as a multiple of its payload.
	expansion = 4
)

// encodings caches recent encodings, so that handing out a payload's pieces encodes it once.
type encodings struct {
	limit int

	mu     sync.Mutex
	recent []cachedEncoding // oldest first
	size   int
}

type cachedEncoding struct {
	*stripe.Encoding
	added time.Time
}

func (e cachedEncoding) size() int { return expansion * max(len(e.Payload()), minUnpaid) }

func (e *encodings) get(root Root) *stripe.Encoding {
	e.mu.Lock()
	defer e.mu.Unlock()
	if i := slices.IndexFunc(e.recent, func(c cachedEncoding) bool { return c.Root() == root }); i >= 0 {
		return e.recent[i].Encoding
	}
	return nil
}

func (e *encodings) add(encoding *stripe.Encoding) {
	cached := cachedEncoding{encoding, time.Now()}
	e.mu.Lock()
	e.recent, e.size = append(e.recent, cached), e.size+cached.size()
	e.mu.Unlock()
	e.trim()
}

// trim drops what is old, and what is over the limit but for the newest.
func (e *encodings) trim() {
	e.mu.Lock()
	defer e.mu.Unlock()
	for len(e.recent) > 0 && (time.Since(e.recent[0].added) > encodingLifetime || e.size > e.limit && len(e.recent) > 1) {
		e.size -= e.recent[0].size()
		e.recent = slices.Delete(e.recent, 0, 1)
	}
}

// ownEncoding returns the encoding of a payload that the worker has whole.
func (w *service) ownEncoding(ctx context.Context, c *candidate) (*stripe.Encoding, error) {
	if encoding := w.encodings.get(c.root); encoding != nil {
		return encoding, nil
	}
	if _, err := w.store.Size(payloadKey(c.root)); err != nil {
		return nil, err
	}
	// One at a time, as each uses every core, and others may be waiting for the same.
	if err := w.encoder.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer w.encoder.Release(1)
	if encoding := w.encodings.get(c.root); encoding != nil {
		return encoding, nil
	}
	payload, err := w.store.Get(payloadKey(c.root))
	if err != nil {
		return nil, err
	}
	encoding, err := stripe.Encode(payload, c.roster.Code)
	if err == nil {
		w.encodings.add(encoding)
	}
	return encoding, err
}

// anyEncoding is ownEncoding, or else what from gets out of others. It proves any fraud that it finds.
func (w *service) anyEncoding(ctx context.Context, c *candidate, from func(context.Context, *candidate) (*stripe.Encoding, error)) (*stripe.Encoding, error) {
	if encoding, err := w.ownEncoding(ctx, c); err == nil {
		return encoding, nil
	}
	encoding, err := from(ctx, c)
	if fraud, ok := errors.AsType[*stripe.FraudError](err); ok {
		if sendErr := w.proveFraud(ctx, c, fraud); sendErr != nil {
			return nil, sendErr
		}
	}
	return encoding, err
}
