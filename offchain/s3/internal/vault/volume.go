package vault

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sort"
	"sync"

	"github.com/cockroachdb/pebble"

	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// Magic starts every volume. Its last byte is the format.
const Magic = "nilstore volume\x01"

// footerSize is that of the end of the head volume: the id and the size of the extent with the summary.
const footerSize = idSize + 4

// summary is the last extent of a head volume, and leads to everything else.
type summary struct {
	Format int
	position
	Runs       []run
	NextVolume volumeID
	// Volumes has those that the runs are in, and those too new to have a record in them. The head
	// volume, which is the last, lacks its CID.
	Volumes map[volumeID]volume
}

// part is an extent in a new volume, and where its ciphertext is until then.
type part struct {
	placedExtent
	// With no file in the spool and no bytes, it is inline in the database.
	file  ExtentID
	from  int64
	bytes []byte
	// spooled is set for a user's write, as against what the round has made or fetched.
	spooled bool
}

// draft is a volume that is not stored yet. It reads as that volume's bytes.
type draft struct {
	id    volumeID
	cid   piece.CID
	parts []part
	// size includes the tail, which only a head volume has.
	size int64
	tail []byte
	// full is set once it takes no more extents, and copied if a rewrite has made it.
	full, copied bool

	snapshot pebble.Reader
	spool    spool
	complain sync.Once
}

// ReadAt implements io.ReaderAt.
func (d *draft) ReadAt(p []byte, offset int64) (n int, err error) {
	n = copy(p, Magic[min(offset, int64(len(Magic))):])
	i := sort.Search(len(d.parts), func(i int) bool { return d.parts[i].Offset+storedSize(d.parts[i].Size) > offset })
	for ; n < len(p) && i < len(d.parts); i++ {
		within := offset + int64(n) - d.parts[i].Offset
		length := int(min(int64(len(p)-n), storedSize(d.parts[i].Size)-within))
		if err := d.readPart(&d.parts[i], p[n:n+length], within); err != nil {
			return n, err
		}
		n += length
	}
	if n == len(p) {
		return n, nil
	}
	more, err := bytes.NewReader(d.tail).ReadAt(p[n:], offset+int64(n)-(d.size-int64(len(d.tail))))
	return n + more, err
}

func (d *draft) readPart(part *part, p []byte, offset int64) error {
	switch {
	case part.bytes != nil:
		copy(p, part.bytes[offset:])
		return nil
	case part.file == "":
		stored, closer, err := d.snapshot.Get([]byte(inlinePrefix + part.ID))
		if err != nil {
			return fmt.Errorf("extent %s: %w", part.ID, err)
		}
		copy(p, stored[offset:])
		return closer.Close()
	}
	clear(p)
	err := d.spool.read(part.file, p, part.from+offset)
	// What the disk has lost must not keep the rest from being sealed. Its zeros will not decrypt.
	if errors.Is(err, ErrDamaged) && part.spooled {
		d.complain.Do(func() { d.spool.log.Error("an unsealed write is lost", "err", err) })
		return nil
	}
	return err
}

func (d *draft) hash() (err error) {
	if !d.copied {
		d.cid, err = piece.Sum(io.NewSectionReader(d, 0, d.size))
	}
	return err
}

// writes identifies a full volume of users' writes without reading it. It is empty for any other.
func (d *draft) writes() string {
	if !d.full || d.copied {
		return ""
	}
	sum := sha256.New()
	for _, p := range d.parts {
		if !p.spooled {
			return ""
		}
		sum.Write([]byte(p.ID))
	}
	return hex.EncodeToString(sum.Sum(nil))
}

// tailOf is the end of a head volume.
func (k keys) tailOf(text []byte) []byte {
	id := newExtentID()
	return binary.BigEndian.AppendUint32(append(k.cipherOf(id).seal(nil, text, 0), id...), uint32(len(text)))
}

// readSummary is the reverse of tailOf.
func (k keys) readSummary(ctx context.Context, network Network, name string) (s summary, _ error) {
	cid, err := piece.ParseCID(name)
	end := int64(cid.Size) - footerSize
	if err != nil || end < int64(len(Magic)) {
		return s, fmt.Errorf("%w: it is no volume", ErrDamaged)
	}
	footer := make([]byte, footerSize)
	if err := readVolume(ctx, network, name, nil, footer, end); err != nil {
		return s, err
	}
	size := storedSize(int64(binary.BigEndian.Uint32(footer[idSize:])))
	if size == 0 || size > min(end, maxRecord) {
		return s, fmt.Errorf("%w: it has no summary", ErrDamaged)
	}
	stored := make([]byte, size)
	if err := readVolume(ctx, network, name, nil, stored, end-size); err != nil {
		return s, err
	}
	text, err := k.cipherOf(ExtentID(footer[:idSize])).open(nil, stored, 0)
	if err == nil {
		err = json.Unmarshal(text, &s)
	}
	if err != nil {
		return s, err
	}
	if s.Format != format {
		return s, fmt.Errorf("it has format %d, and this release reads format %d", s.Format, format)
	}
	s.Volumes[s.NextVolume-1] = volume{CID: name, Size: int64(cid.Size)}
	return s, nil
}
