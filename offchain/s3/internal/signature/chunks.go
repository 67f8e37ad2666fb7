package signature

import (
	"bufio"
	"encoding/hex"
	"errors"
	"hash"
	"io"
	"strconv"
	"strings"

	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
)

const (
	// maxLineBytes bounds a chunk's heading, and all that follows the last one.
	maxLineBytes     = 4 << 10
	trailerSignature = "x-amz-trailer-signature"
)

var (
	errChunk   = s3error.Request("A chunk is its size in hex, its signature if it has one, and then its bytes.")
	errTrailer = s3error.Bad("MalformedTrailerError", "The trailer is not the one that x-amz-trailer announced.")
	sumOfNone  = hexSum("")
)

// chunkReader decodes the encoding aws-chunked. An empty chunk ends the content, and a trailer may follow it.
type chunkReader struct {
	source *bufio.Reader
	// signer is nil if the chunks are not signed.
	signer *chain
	// due is what the chunks after this one have to add up to.
	due uint64

	// begun is set from the first chunk on. left, sum and claimed are about the latest.
	begun   bool
	left    uint64
	sum     hash.Hash
	claimed string

	trailerName, trailer string
	// end is what every read returns from now on.
	end error
}

func (c *chunkReader) Read(p []byte) (int, error) {
	if c.left == 0 && c.end == nil {
		c.end = c.next()
	}
	if c.end != nil {
		return 0, c.end
	}
	n, err := c.source.Read(p[:min(uint64(len(p)), c.left)])
	c.left -= uint64(n)
	if c.signer != nil {
		c.sum.Write(p[:n])
	}
	c.end = cutShort(err)
	return n, c.end
}

func cutShort(err error) error {
	if errors.Is(err, io.EOF) {
		return ErrIncomplete
	}
	return err
}

// next moves on to a chunk that has bytes, or else returns io.EOF if all of the body was right.
func (c *chunkReader) next() error {
	if c.begun {
		if err := c.endChunk(); err != nil {
			return err
		}
	}
	heading, err := c.line()
	if err != nil {
		return err
	}
	size, claimed, signed := strings.Cut(heading, ";chunk-signature=")
	c.begun, c.claimed = true, claimed
	c.left, err = strconv.ParseUint(size, 16, 63)
	switch {
	case err != nil || signed != (c.signer != nil):
		return errChunk
	case c.left > c.due, c.left == 0 && c.due > 0:
		return ErrIncomplete
	case c.left > 0:
		c.due -= c.left
		return nil
	}
	if err := c.checkChunk(); err != nil {
		return err
	}
	if err := c.readTrailer(); err != nil {
		return err
	}
	return io.EOF
}

func (c *chunkReader) line() (string, error) {
	line, err := c.source.ReadSlice('\n')
	if err != nil && !errors.Is(err, bufio.ErrBufferFull) {
		return "", cutShort(err)
	}
	text, whole := strings.CutSuffix(string(line), "\r\n")
	if !whole {
		return "", errChunk
	}
	return text, nil
}

func (c *chunkReader) endChunk() error {
	rest, err := c.line()
	if err != nil {
		return err
	}
	if rest != "" {
		return errChunk
	}
	return c.checkChunk()
}

func (c *chunkReader) checkChunk() error {
	if c.signer == nil {
		return nil
	}
	defer c.sum.Reset()
	return c.signer.follow(c.claimed, "PAYLOAD", sumOfNone, hex.EncodeToString(c.sum.Sum(nil)))
}

// readTrailer takes any line ends and blank lines, since clients differ in those.
func (c *chunkReader) readTrailer() error {
	rest, err := io.ReadAll(io.LimitReader(c.source, maxLineBytes+1))
	if err != nil {
		return err
	}
	if len(rest) > maxLineBytes {
		return errTrailer
	}
	var claimed string
	for line := range strings.Lines(string(rest)) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), ":")
		switch name := strings.ToLower(name); {
		case name == "" && value == "":
		case name == trailerSignature && c.signer != nil:
			claimed = strings.TrimSpace(value)
		case name == c.trailerName && name != "" && c.trailer == "":
			c.trailer = strings.TrimSpace(value)
		default:
			return errTrailer
		}
	}
	switch {
	case c.trailerName != "" && c.trailer == "":
		return errTrailer
	case c.trailerName != "" && c.signer != nil:
		return c.signer.follow(claimed, "TRAILER", hexSum(c.trailerName+":"+c.trailer+"\n"))
	}
	return nil
}
