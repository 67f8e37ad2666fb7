package signature

import (
	"bufio"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"hash"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3request"
)

// payloadHeader has the body's SHA-256, or else one of the words after it.
const (
	payloadHeader = "X-Amz-Content-Sha256"

	unsignedPayload     = "UNSIGNED-PAYLOAD"
	unsignedChunks      = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
	signedChunks        = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
	signedChunksTrailer = signedChunks + "-TRAILER"
)

// ErrIncomplete reports a body that stops early or runs on.
var ErrIncomplete = s3error.Bad("IncompleteBody", "The body does not have the length that was announced.")

// Body is a request's content, with any chunks decoded. It fails before its end if it is not what was signed, so
// nothing may rest on its bytes until it has given io.EOF.
type Body struct {
	io.Reader
	// Length is -1 if the client does not say.
	Length int64
	// Payload is its SHA-256 in hex, or the word for how it is sent, if the request gives or implies one.
	Payload string

	chunks *chunkReader
}

// Trailer is the checksum that followed the content, if any did. It is known once the body has ended.
func (b Body) Trailer() string {
	if b.chunks == nil {
		return ""
	}
	return b.chunks.trailer
}

// Open prepares the body of the request that has this signature. It reads none of it.
func (s Signature) Open(h *s3request.Head, raw io.Reader) (Body, error) {
	payload := h.Header.Get(payloadHeader)
	if payload == "" && s.Version == V4 {
		payload = unsignedPayload
	}
	body, err := s.decode(h, payload, raw)
	body.Payload = payload
	return body, err
}

func (s Signature) decode(h *s3request.Head, payload string, raw io.Reader) (Body, error) {
	switch {
	case payload == "" || payload == unsignedPayload:
		return Body{Reader: raw, Length: h.Length}, nil
	case payload == unsignedChunks:
		return openChunks(h, raw, nil)
	case payload == signedChunks || payload == signedChunksTrailer:
		if s.seed == nil {
			return Body{}, s3error.Request("Signed chunks need a signature of version 4 in the header.")
		}
		return openChunks(h, raw, s.seed)
	case strings.HasPrefix(payload, "STREAMING-AWS4-ECDSA-"):
		return Body{}, s3error.Unsupported("chunks that are signed with ECDSA")
	default:
		wanted, err := hex.DecodeString(payload)
		if err != nil || len(wanted) != sha256.Size {
			return Body{}, s3error.Argument("x-amz-content-sha256 must be a SHA-256 in hex, %s or a kind of chunks.",
				unsignedPayload)
		}
		return Body{Reader: &hashedReader{raw, sha256.New(), [sha256.Size]byte(wanted)}, Length: h.Length}, nil
	}
}

func openChunks(h *s3request.Head, raw io.Reader, signer *chain) (Body, error) {
	length, err := strconv.ParseUint(h.Header.Get("X-Amz-Decoded-Content-Length"), 10, 63)
	if err != nil {
		return Body{}, s3error.New(http.StatusLengthRequired, "MissingContentLength",
			"A body in chunks needs the header x-amz-decoded-content-length.")
	}
	c := &chunkReader{source: bufio.NewReaderSize(raw, maxLineBytes), signer: signer, sum: sha256.New(), due: length}
	if h.Header.Get(payloadHeader) != signedChunks {
		c.trailerName = strings.ToLower(h.Header.Get("X-Amz-Trailer"))
	}
	return Body{Reader: c, Length: int64(length), chunks: c}, nil
}

type hashedReader struct {
	source io.Reader
	sum    hash.Hash
	wanted [sha256.Size]byte
}

func (r *hashedReader) Read(p []byte) (int, error) {
	n, err := r.source.Read(p)
	r.sum.Write(p[:n])
	if errors.Is(err, io.EOF) && [sha256.Size]byte(r.sum.Sum(nil)) != r.wanted {
		err = s3error.Bad("XAmzContentSHA256Mismatch", "The body's SHA-256 is not the one in x-amz-content-sha256.")
	}
	return n, err
}
