package private

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"

	"golang.org/x/crypto/chacha20poly1305"

	"github.com/nilchain/nilchain/offchain/client"
)

const (
	// The source is hashed in spans of at least minSpan. They are longer where there would otherwise be
	// more than maxSpans, whose hashes take 32 MiB.
	minSpan, maxSpans = 16 * ageChunkSize, 1 << 20
	// keptSpans are held encrypted, since reads seldom end where a span does.
	keptSpans = 4
)

// Ciphertext is a source as an age file. It holds little of it, and is safe for concurrent use.
type Ciphertext struct {
	payload
	header []byte
	source io.ReaderAt
	span   int64
	hashes [][sha256.Size]byte
	kept   [keptSpans]struct {
		sync.Mutex
		index         int64
		plain, sealed []byte
	}
}

// Encrypt reads the source once, and returns it encrypted to the identity and the recipients. If not nil,
// progress is told of the bytes read so far.
//
// The age library draws its keys at random. Here they follow from the identity, the recipients and the
// content, so the same three always give the same CID, and an interrupted upload can resume. For no key
// to encrypt two contents, each span is compared with its hash before it is encrypted; if it has changed,
// the error is client.ErrSourceChanged.
func Encrypt(
	ctx context.Context, identity *Identity, recipients []Recipient, source io.ReaderAt, size int64,
	progress func(int64),
) (*Ciphertext, error) {
	if size < 0 {
		return nil, fmt.Errorf("cannot encrypt %d bytes", size)
	}
	recipients, err := identity.withOwn(recipients)
	if err != nil {
		return nil, err
	}
	c := &Ciphertext{payload: payload{size: size}, source: source, span: minSpan}
	for size/c.span >= maxSpans {
		c.span *= 2
	}
	seed := hmac.New(sha256.New, identity.sealing)
	seed.Write(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, uint64(size)), uint64(len(recipients))))
	for _, r := range recipients {
		seed.Write(r[:])
	}
	var plain []byte
	for index := int64(0); index == 0 || index*c.span < size; index++ {
		if plain, err = c.readSpan(index, plain); err != nil || ctx.Err() != nil {
			return nil, cmp.Or(err, context.Cause(ctx))
		}
		c.hashes = append(c.hashes, sha256.Sum256(plain))
		seed.Write(c.hashes[index][:])
		if progress != nil {
			progress(index*c.span + int64(len(plain)))
		}
	}
	return c, c.setKeys(seed.Sum(nil), recipients)
}

// setKeys makes the header, with a stanza for each recipient.
func (c *Ciphertext) setKeys(seed []byte, recipients []Recipient) error {
	fileKey, nonce := derive(seed, nil, "file key", fileKeySize), derive(seed, nil, "nonce", nonceSize)
	text := base64.RawStdEncoding.EncodeToString
	header := []byte("age-encryption.org/v1\n")
	for _, r := range recipients {
		public, shared, err := r.agree(derive(seed, r[:], "ephemeral", 32))
		if err != nil {
			return err
		}
		wrapping := newAEAD(
			derive(shared, slices.Concat(public, r[:]), "age-encryption.org/v1/X25519", chacha20poly1305.KeySize))
		header = fmt.Appendf(header, "-> X25519 %s\n%s\n",
			text(public), text(wrapping.Seal(nil, make([]byte, chacha20poly1305.NonceSize), fileKey, nil)))
	}
	header = append(header, "---"...)
	mac := hmac.New(sha256.New, derive(fileKey, nil, "header", sha256.Size))
	mac.Write(header)
	c.header = append(fmt.Appendf(header, " %s\n", text(mac.Sum(nil))), nonce...)
	c.payload = newPayload(fileKey, nonce, int64(len(c.header)), c.size)
	return nil
}

func (c *Ciphertext) readSpan(index int64, buffer []byte) ([]byte, error) {
	length := int(min(c.span, c.size-index*c.span))
	buffer = slices.Grow(buffer[:0], length)[:length]
	if length == 0 {
		return buffer, nil
	}
	switch n, err := c.source.ReadAt(buffer, index*c.span); {
	case err != nil && !errors.Is(err, io.EOF):
		return buffer, err
	case n < length:
		return buffer, fmt.Errorf("%w: it is shorter than %d bytes", client.ErrSourceChanged, c.size)
	default:
		return buffer, nil
	}
}

// Size is the length of the ciphertext.
func (c *Ciphertext) Size() int64 { return c.offsetOf(c.chunks()) }

// ReadAt implements io.ReaderAt.
func (c *Ciphertext) ReadAt(p []byte, offset int64) (n int, err error) {
	if offset < 0 {
		return 0, fmt.Errorf("offset %d is negative", offset)
	}
	n = copy(p, c.header[min(offset, c.start):])
	for n < len(p) && err == nil {
		at, more := offset+int64(n), 0
		if at >= c.Size() {
			return n, io.EOF
		}
		more, err = c.copySpan(p[n:], at)
		n += more
	}
	return n, err
}

// copySpan fills p from the span that has an offset in the ciphertext, as far as that span goes.
func (c *Ciphertext) copySpan(p []byte, at int64) (_ int, err error) {
	chunks := c.span / ageChunkSize
	index := (at - c.start) / sealedSize / chunks
	kept := &c.kept[index%keptSpans]
	kept.Lock()
	defer kept.Unlock()
	if kept.sealed == nil || kept.index != index {
		if kept.plain, err = c.readSpan(index, kept.plain); err != nil {
			return 0, err
		}
		if sha256.Sum256(kept.plain) != c.hashes[index] {
			return 0, fmt.Errorf("%w, between bytes %d and %d",
				client.ErrSourceChanged, index*c.span, index*c.span+int64(len(kept.plain)))
		}
		kept.index, kept.sealed = index, c.seal(kept.sealed[:0], kept.plain, index*chunks)
	}
	return copy(p, kept.sealed[at-c.offsetOf(index*chunks):]), nil
}
