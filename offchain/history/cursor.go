package history

import (
	"context"
	"encoding/binary"
	"fmt"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	cmttypes "github.com/cometbft/cometbft/types"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/x/nilstore/crypto/segment"
)

// cursor reads consecutive blocks, across segments.
type cursor struct {
	reader    *Reader
	readAhead bool
	segment   *remoteSegment
	// The frame of the block at height starts at position, or in the next segment.
	position int
	height   int64
}

// enter moves to the start of a segment's body.
func (c *cursor) enter(ctx context.Context, index uint64) error {
	s, err := c.reader.open(ctx, index)
	if chain.IsNotFound(err) {
		return c.reader.notArchived(ctx, c.height)
	}
	if err == nil && c.readAhead {
		err = s.load(ctx, 0, s.index.Used)
	}
	if err != nil {
		return fmt.Errorf("history segment %d: %w", index, err)
	}
	c.segment, c.position = s, segment.BodyStart(s.records)
	return nil
}

// read extends the part of the current frame that has been read to size bytes.
func (c *cursor) read(ctx context.Context, frame []byte, size int) ([]byte, error) {
	for len(frame) < size {
		if c.position >= c.segment.index.Used {
			if err := c.enter(ctx, c.segment.header.Index+1); err != nil {
				return nil, err
			}
			if h := c.segment.header; h.FirstHeight != c.height || h.FirstOffset != uint64(len(frame)) {
				return nil, fmt.Errorf("block %d is %w: the chain was restarted, and history goes on at block %d",
					c.height, ErrNotArchived, h.FirstHeight)
			}
		}
		end := min(c.position+size-len(frame), c.segment.index.Used)
		if err := c.segment.load(ctx, c.position, end); err != nil {
			return nil, fmt.Errorf("history segment %d: %w", c.segment.header.Index, err)
		}
		frame, c.position = c.segment.appendTo(frame, c.position, end), end
	}
	return frame, nil
}

// frame returns the bytes of the next block. After an error the cursor cannot be used.
func (c *cursor) frame(ctx context.Context) ([]byte, error) {
	frame, err := c.read(ctx, nil, segment.PrefixSize)
	if err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(frame)
	if size > segment.MaxBlockSize {
		return nil, fmt.Errorf("%w: block %d claims %d bytes", segment.ErrLayout, c.height, size)
	}
	if frame, err = c.read(ctx, frame, segment.PrefixSize+int(size)); err != nil {
		return nil, err
	}
	c.height++
	return frame[segment.PrefixSize:], nil
}

// block returns the next block, whose hash covers all that it holds.
func (c *cursor) block(ctx context.Context) (*cmttypes.Block, error) {
	height := c.height
	data, err := c.frame(ctx)
	if err != nil {
		return nil, err
	}
	var message cmtproto.Block
	if err := message.Unmarshal(data); err != nil {
		return nil, fmt.Errorf("%w: block %d: %w", segment.ErrLayout, height, err)
	}
	block, err := cmttypes.BlockFromProto(&message)
	if err != nil {
		return nil, fmt.Errorf("%w: block %d: %w", segment.ErrLayout, height, err)
	}
	if block.Height != height {
		return nil, fmt.Errorf("%w: block %d is in the place of block %d", segment.ErrLayout, block.Height, height)
	}
	return block, nil
}
