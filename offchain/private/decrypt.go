package private

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"

	"filippo.io/age"
	"filippo.io/age/armor"
	"golang.org/x/crypto/chacha20poly1305"

	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

const (
	// maxHeader is one blob, which has room for over a thousand recipients.
	maxHeader = mdu.BlobUserBytes
	// batchChunks are decrypted at a time, so that what is passed on comes in writes of 4 MiB.
	batchChunks = 64
	intro       = "age-encryption.org/"
)

var (
	// ErrNotEncrypted reports a file that is not in age's binary format.
	ErrNotEncrypted = errors.New("it is not encrypted with age")
	// ErrWrongKey reports a file that was not encrypted to any of the identities.
	ErrWrongKey = errors.New("it was not encrypted to this key")
	// ErrTampered reports a ciphertext that was changed or cut short before it was stored.
	ErrTampered = errors.New("the encrypted file is damaged or has been tampered with")
)

// Source is a file's verified bytes. A client.Copy is one, and so is a Plaintext.
type Source interface {
	Size() int64
	// NewReader returns length bytes from offset, or fewer if the file ends first. The caller closes it.
	NewReader(ctx context.Context, offset, length int64, readAhead int) io.ReadCloser
	// Matching is as client.Copy's.
	Matching(ctx context.Context, kept io.ReaderAt, offset, size int64) (int64, error)
}

// Plaintext is an age file, or a part of one, that is decrypted as it is read.
type Plaintext struct {
	*opened
	// first and length are the part.
	first, length int64
}

// opened is an age file whose header has been decrypted.
type opened struct {
	payload
	source     Source
	header     []byte
	identities []age.Identity
}

// SniffBytes is how much of a file IsEncrypted needs.
const SniffBytes = 64

// IsEncrypted reports whether a file is in age's format, binary or armored, given its start.
func IsEncrypted(start []byte) bool {
	return bytes.HasPrefix(start, []byte(intro)) || bytes.HasPrefix(bytes.TrimSpace(start), []byte(armor.Header))
}

func readRange(ctx context.Context, source Source, offset, length int64) ([]byte, error) {
	reader := source.NewReader(ctx, offset, length, client.MinReadAhead)
	defer reader.Close()
	return io.ReadAll(reader)
}

// Open reads an age file's header, and checks its last chunk, which vouches for its size.
func Open(ctx context.Context, source Source, identities ...age.Identity) (*Plaintext, error) {
	head, err := readRange(ctx, source, 0, maxHeader)
	if err != nil {
		return nil, err
	}
	if !IsEncrypted(head) {
		return nil, ErrNotEncrypted
	}
	if !bytes.HasPrefix(head, []byte(intro)) {
		return nil, fmt.Errorf("%w in binary form, but as armored text; fetch it as it is, for age -d", ErrNotEncrypted)
	}
	header, err := age.ExtractHeader(bytes.NewReader(head))
	var fileKey []byte
	if err == nil {
		fileKey, err = age.DecryptHeader(header, identities...)
	}
	if failed, ok := errors.AsType[*identityError](err); ok {
		return nil, failed
	}
	if _, wrong := errors.AsType[*age.NoIdentityMatchError](err); wrong {
		return nil, ErrWrongKey
	}
	start := int64(len(header) + nonceSize)
	sealed := source.Size() - start
	// Only the first chunk may be empty.
	last := (sealed-1)%sealedSize + 1
	if err != nil || start > int64(len(head)) || last < chacha20poly1305.Overhead ||
		last == chacha20poly1305.Overhead && sealed != last {
		return nil, ErrTampered
	}
	size := (sealed-last)/sealedSize*ageChunkSize + last - chacha20poly1305.Overhead
	file := &opened{newPayload(fileKey, head[len(header):start], start, size), source, header, identities}
	p := &Plaintext{opened: file, length: size}
	end := p.newReader(ctx, p.chunks()-1, p.chunks(), client.MinReadAhead)
	defer end.Close()
	return p, end.fill()
}

// Size is the length of the plaintext.
func (p *Plaintext) Size() int64 { return p.length }

// Section is length bytes of the plaintext from offset, or fewer if it ends first.
func (p *Plaintext) Section(offset, length int64) *Plaintext {
	offset = min(max(offset, 0), p.length)
	return &Plaintext{p.opened, p.first + offset, min(max(length, 0), p.length-offset)}
}

// NewReader implements Source. It fetches only the chunks of 64 KiB that hold the range.
func (p *Plaintext) NewReader(ctx context.Context, offset, length int64, readAhead int) io.ReadCloser {
	part := p.Section(offset, length)
	r := p.newReader(ctx, part.first/ageChunkSize, (part.first+part.length+ageChunkSize-1)/ageChunkSize, readAhead)
	r.skip, r.left = part.first%ageChunkSize, part.length
	return r
}

func (p *Plaintext) newReader(ctx context.Context, first, end int64, readAhead int) *reader {
	sealed := p.source.NewReader(ctx, p.offsetOf(first), p.offsetOf(end)-p.offsetOf(first), readAhead)
	return &reader{ReadCloser: sealed, payload: p.payload, next: first, end: end}
}

type reader struct {
	io.ReadCloser
	payload
	next, end int64
	// skip bytes come before the range, and left of it have not been decrypted.
	skip, left            int64
	sealed, plain, unread []byte
	err                   error
}

// fill decrypts the next batch of chunks.
func (r *reader) fill() error {
	if r.plain == nil {
		r.sealed, r.plain = make([]byte, sealedSize), make([]byte, 0, min(r.end-r.next, batchChunks)*ageChunkSize)
	}
	plain := r.plain
	for stop := min(r.next+batchChunks, r.end); r.next < stop; r.next++ {
		sealed := r.sealed[:r.offsetOf(r.next+1)-r.offsetOf(r.next)]
		_, err := io.ReadFull(r.ReadCloser, sealed)
		if err != nil {
			return err
		}
		if plain, err = r.aead.Open(plain, r.nonceOf(r.next), sealed, nil); err != nil {
			return fmt.Errorf("%w, at byte %d", ErrTampered, r.offsetOf(r.next))
		}
	}
	r.unread = plain[r.skip:min(r.skip+r.left, int64(len(plain)))]
	r.skip, r.left = 0, r.left-int64(len(r.unread))
	return nil
}

// ready leaves unread bytes, or returns why there are none.
func (r *reader) ready() error {
	if len(r.unread) == 0 && r.err == nil {
		r.err = io.EOF
		if r.left > 0 {
			r.err = r.fill()
		}
	}
	return r.err
}

func (r *reader) Read(p []byte) (int, error) {
	if err := r.ready(); err != nil {
		return 0, err
	}
	n := copy(p, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}

// WriteTo saves a copy.
func (r *reader) WriteTo(w io.Writer) (written int64, _ error) {
	for len(r.unread) > 0 || r.left > 0 {
		if err := r.ready(); err != nil {
			return written, err
		}
		n, err := w.Write(r.unread)
		written, r.unread = written+int64(n), r.unread[n:]
		if err != nil {
			return written, err
		}
	}
	return written, nil
}

// Matching implements Source. It encrypts what was kept again, for the source to compare.
func (p *Plaintext) Matching(ctx context.Context, kept io.ReaderAt, offset, size int64) (int64, error) {
	part := p.Section(offset, size)
	first, end, lead := part.first/ageChunkSize, (part.first+part.length)/ageChunkSize, part.first%ageChunkSize
	if end <= first {
		return 0, nil
	}
	before, err := readRange(ctx, &Plaintext{p.opened, first * ageChunkSize, lead}, 0, lead)
	if err != nil {
		return 0, err
	}
	again := &resealer{
		payload: p.payload, next: first,
		plain: io.MultiReader(bytes.NewReader(before), io.NewSectionReader(kept, 0, size)),
	}
	matched, err := p.source.Matching(ctx, again, p.offsetOf(first), p.offsetOf(end)-p.offsetOf(first))
	return max(matched/sealedSize*ageChunkSize-lead, 0), err
}

// resealer encrypts whole chunks. It must be read in order.
type resealer struct {
	payload
	plain  io.Reader
	next   int64
	offset int64
	sealed bytes.Buffer
}

func (r *resealer) ReadAt(p []byte, offset int64) (int, error) {
	if offset != r.offset {
		return 0, errors.New("kept bytes are compared in order")
	}
	for chunk := make([]byte, ageChunkSize); r.sealed.Len() < len(p); r.next++ {
		if _, err := io.ReadFull(r.plain, chunk); err != nil {
			return 0, err
		}
		r.sealed.Write(r.seal(nil, chunk, r.next))
	}
	r.offset += int64(len(p))
	return r.sealed.Read(p)
}
