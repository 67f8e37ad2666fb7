package transfer

import (
	"bytes"
	"context"
	"io"
	"net/http"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// Offer sends a data shard of a deal that was seen at height, and returns what the provider says its
// commitments are. It calls arrived once the provider has the shard, and does not read that afterwards.
func (c *Client) Offer(ctx context.Context, endpoint string, id ShardID, height int64, origin *mdu.Origin,
	shard io.ReaderAt, arrived func(),
) (column mdu.ShardCommitments, _ error) {
	x := sending(http.MethodPost, endpoint, id.Path()+"/commitments", height, origin.Bytes(), shard, mdu.ShardSize)
	x.status, x.receive = http.StatusOK, func(body io.Reader) error {
		arrived()
		return readCommitments(body, &column)
	}
	err := c.do(ctx, x)
	return column, err
}

// Commitments asks for those of a data shard that the provider has already.
func (c *Client) Commitments(ctx context.Context, endpoint string, id ShardID) (column mdu.ShardCommitments, _ error) {
	read := func(body io.Reader) error { return readCommitments(body, &column) }
	err := c.do(ctx, getting(endpoint, id.Path()+"/commitments", read))
	return column, err
}

// PutHeader is PutShard for a shard that was offered. With CodeNotFound, the provider needs the shard again.
func (c *Client) PutHeader(ctx context.Context, endpoint string, id ShardID, height int64, header *mdu.Header) error {
	encoded, err := header.MarshalBinary()
	if err != nil {
		return err
	}
	return c.do(ctx, sending(http.MethodPut, endpoint, id.Path()+"/header", height, encoded, nil, 0))
}

// EncodeCommitments returns the answer to RouteOffer and RouteCommitments.
func EncodeCommitments(column mdu.ShardCommitments) []byte {
	var body bytes.Buffer
	for row := range column {
		body.Write(column[row][:])
	}
	return body.Bytes()
}

func readCommitments(body io.Reader, column *mdu.ShardCommitments) error {
	for row := range column {
		if _, err := io.ReadFull(body, column[row][:]); err != nil {
			return err
		}
	}
	return nil
}
