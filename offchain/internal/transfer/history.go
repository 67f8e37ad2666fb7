package transfer

import (
	"context"
	"fmt"
	"io"
	"net/http"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
)

// Routes for the pieces of a history segment, under the segment's deal.
const (
	// RoutePutPiece is RoutePutShard for PieceUploadSize bytes: the piece's header, then its record.
	RoutePutPiece = "PUT /v1/deals/{deal}/pieces/{piece}"
	// RouteHistoryRecord serves a piece's record, and honours Range.
	RouteHistoryRecord = "GET /v1/deals/{deal}/pieces/{piece}"
	// RoutePieceHeader serves a piece's commitments and witness.
	RoutePieceHeader = "GET /v1/deals/{deal}/pieces/{piece}/header"
)

// PieceUploadSize is the length of the body of RoutePutPiece.
const PieceUploadSize = segment.PieceHeaderSize + segment.RecordBlobs*kzg.BlobSize

func piecePath(deal uint64, piece int) string {
	return fmt.Sprintf("/v1/deals/%d/pieces/%d", deal, piece)
}

// PutPiece uploads a piece that was seen assigned at height, and returns once the provider says
// that it is synced.
func (c *Client) PutPiece(
	ctx context.Context, endpoint string, deal uint64, piece int, height int64,
	header *segment.PieceHeader, record *segment.Record,
) error {
	path, size := piecePath(deal, piece), int64(PieceUploadSize-segment.PieceHeaderSize)
	return c.do(ctx, sending(http.MethodPut, endpoint, path, height, header.Bytes(), record, size))
}

// PieceHeader downloads a piece's header. Its error has CodeNotFound if the provider lacks the piece.
func (c *Client) PieceHeader(ctx context.Context, from string, deal uint64, piece int) (segment.PieceHeader, error) {
	encoded, err := c.Get(ctx, from, piecePath(deal, piece)+"/header", segment.PieceHeaderSize)
	if err != nil {
		return segment.PieceHeader{}, err
	}
	return segment.ParsePieceHeader(encoded)
}

// recordBlobs fills blobs with a record's, from the one at first.
func (c *Client) recordBlobs(ctx context.Context, from Source, deal uint64, piece, first int, blobs []kzg.Blob) error {
	var count uint64
	x := getting(from.Endpoint, piecePath(deal, piece), func(body io.Reader) error {
		for ; count < uint64(len(blobs)); count++ {
			if _, err := io.ReadFull(body, blobs[count][:]); err != nil {
				return err
			}
		}
		return nil
	})
	x.onlyBlobs(first, first+len(blobs))
	return c.download(ctx, from.Provider, x, uint64(len(blobs)), &count)
}
