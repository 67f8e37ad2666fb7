package transfer

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"time"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// DefaultStallTimeout is Options.StallTimeout unless that is set.
const DefaultStallTimeout = 20 * time.Second

// Options configure a Client.
type Options struct {
	// AllowPrivate lets it dial loopback, private and other non-public addresses.
	AllowPrivate bool
	// StallTimeout ends a request that has not moved 16 KiB for this long. It
	// also bounds how long CodeRetry is retried.
	StallTimeout time.Duration
	// Dial, if set, is the network in place of the system's. It alone decides what can be reached.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
	// Payer, if set, pays for blobs.
	Payer Payer
}

// Client talks to providers. It follows no redirect, uses no proxy and reads no
// more than it asked for. Its errors are safe to print. It verifies nothing: a
// Fetcher does. It is safe for concurrent use.
type Client struct {
	transport *http.Transport
	stall     time.Duration
	link      link
	payer     Payer
}

// NewClient returns a Client, which keeps connections open until Close.
func NewClient(options Options) *Client {
	dialer := &net.Dialer{}
	if !options.AllowPrivate {
		dialer.Control = refusePrivate
	}
	stall := cmp.Or(options.StallTimeout, DefaultStallTimeout)
	dialer.Timeout = stall
	if options.Dial == nil {
		options.Dial = dialer.DialContext
	}
	dial := func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := options.Dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return bulkConn{conn}, nil
	}
	return &Client{stall: stall, payer: options.Payer, link: link{flows: map[*flow]bool{}}, transport: &http.Transport{
		DialContext:            dial,
		TLSHandshakeTimeout:    stall,
		DisableCompression:     true,
		MaxIdleConns:           1024,
		MaxIdleConnsPerHost:    64,
		IdleConnTimeout:        30 * time.Second,
		MaxResponseHeaderBytes: 16 << 10,
	}}
}

// Close closes idle connections.
func (c *Client) Close() { c.transport.CloseIdleConnections() }

// PutShard uploads a shard whose MDU was seen committed at height, and returns
// once the provider says that it is synced. It does not read shard afterwards.
func (c *Client) PutShard(
	ctx context.Context, endpoint string, id ShardID, height int64, header *mdu.Header, shard io.ReaderAt,
) error {
	encoded, err := header.MarshalBinary()
	if err != nil {
		return err
	}
	return c.do(ctx, sending(http.MethodPut, endpoint, id.Path(), height, encoded, shard, mdu.ShardSize))
}

// sending is an upload that rests on the chain's state at a height. Its body is head, and then size bytes of rest.
func sending(method, endpoint, path string, height int64, head []byte, rest io.ReaderAt, size int64) exchange {
	return exchange{
		method: method, endpoint: endpoint, path: path, status: http.StatusNoContent,
		header: http.Header{HeightHeader: heightValue(height), "Content-Type": {"application/octet-stream"}},
		send:   func() io.Reader { return io.MultiReader(bytes.NewReader(head), io.NewSectionReader(rest, 0, size)) },
		length: int64(len(head)) + size,
	}
}

func heightValue(height int64) []string { return []string{strconv.FormatInt(height, 10)} }

// getting is a download of all that is at a path.
func getting(endpoint, path string, receive func(body io.Reader) error) exchange {
	return exchange{method: http.MethodGet, endpoint: endpoint, path: path, status: http.StatusOK, receive: receive}
}

// onlyBlobs narrows a download to the blobs from first up to end.
func (x *exchange) onlyBlobs(first, end int) {
	x.header = http.Header{"Range": {fmt.Sprintf("bytes=%d-%d", first*kzg.BlobSize, end*kzg.BlobSize-1)}}
	x.status = http.StatusPartialContent
}

// Probe sends a provider bytes that it drops, to see how long that takes.
func (c *Client) Probe(ctx context.Context, endpoint string, body []byte) error {
	return c.do(ctx, exchange{
		method: http.MethodPost, endpoint: endpoint, path: "/v1/probe", status: http.StatusNoContent,
		send: func() io.Reader { return bytes.NewReader(body) }, length: int64(len(body)),
	})
}

// Held asks which shards of a slot the provider holds, in a deal of that many MDUs.
func (c *Client) Held(ctx context.Context, endpoint string, deal uint64, slot mdu.Slot, mdus uint64) (Held, error) {
	var held Held
	err := c.do(ctx, getting(endpoint, fmt.Sprintf("/v1/deals/%d/slots/%d", deal, slot), func(r io.Reader) (err error) {
		held, err = io.ReadAll(io.LimitReader(r, int64(mdus/8+1)))
		return err
	}))
	return held, err
}

// header downloads an MDU's header.
func (c *Client) header(ctx context.Context, endpoint string, deal, index uint64) (*mdu.Header, error) {
	encoded, err := c.Get(ctx, endpoint, fmt.Sprintf("/v1/deals/%d/mdus/%d/header", deal, index), mdu.HeaderSize)
	if err != nil {
		return nil, err
	}
	header := new(mdu.Header)
	return header, header.UnmarshalBinary(encoded)
}

// Blob downloads one row of a shard. The caller checks it.
func (c *Client) Blob(ctx context.Context, from Source, id ShardID, row int) (blob *kzg.Blob, err error) {
	err = c.rows(ctx, from, id, row, row+1, func(got *kzg.Blob) { blob = got })
	return blob, err
}

// rows downloads a shard's rows from first up to end, and hands each to got as
// it arrives. The blobs come from blobPool and are got's to keep.
func (c *Client) rows(ctx context.Context, from Source, id ShardID, first, end int, got func(*kzg.Blob)) error {
	x, count := getting(from.Endpoint, id.Path(), nil), uint64(0)
	if end-first < mdu.Rows {
		x.onlyBlobs(first, end)
	}
	flow := c.link.begin(from.Endpoint)
	defer flow.end()
	x.receive = func(body io.Reader) error {
		flow.body = body
		for range end - first {
			blob := newBlob()
			if _, err := io.ReadFull(flow, blob[:]); err != nil {
				blobPool.Put(blob)
				return err
			}
			count++
			got(blob)
		}
		return nil
	}
	return c.download(ctx, from.Provider, x, uint64(end-first), &count)
}
