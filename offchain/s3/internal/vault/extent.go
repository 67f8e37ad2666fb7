package vault

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
)

const (
	// An extent is encrypted in frames, so that a range can be read alone.
	frameSize, tagSize = 64 << 10, 16
	// maxExtent bounds what a reference to a few bytes can keep stored.
	maxExtent = 64 << 20
	idSize    = 26
)

// ExtentID names an extent. It is random, and the extent's key follows from it, so no key ever
// encrypts two contents, not even in two vaults with one secret.
type ExtentID string

func newExtentID() ExtentID { return ExtentID(rand.Text()[:idSize]) }

// Span is a range of an extent's plaintext. A list of them describes any content.
type Span struct {
	Extent ExtentID `json:"x"`
	Offset int64    `json:"o,omitzero"`
	Length int64    `json:"n"`
}

// Slice returns the spans of length bytes from an offset in a content.
func Slice(spans []Span, offset, length int64) (part []Span) {
	for _, s := range spans {
		if n := min(s.Length-offset, length); n > 0 {
			part, length = append(part, Span{s.Extent, s.Offset + offset, n}), length-n
		}
		offset = max(offset-s.Length, 0)
	}
	return part
}

// storedSize is the length of the ciphertext of that much plaintext.
func storedSize(size int64) int64 { return size + (size+frameSize-1)/frameSize*tagSize }

// keys is the secret from which all others follow.
type keys []byte

func (k keys) derive(purpose string) []byte {
	key, _ := hkdf.Expand(sha256.New, k, purpose, 32) // It fails only for a longer key.
	return key
}

func (k keys) fingerprint() string { return hex.EncodeToString(k.derive("fingerprint")) }

// frameCipher encrypts the frames of one extent. A frame's number is its nonce.
type frameCipher struct{ cipher.AEAD }

func (k keys) cipherOf(id ExtentID) frameCipher {
	// These fail only for other sizes.
	block, _ := aes.NewCipher(k.derive("extent " + string(id)))
	aead, _ := cipher.NewGCM(block)
	return frameCipher{aead}
}

func nonceOf(frame int64) []byte {
	return binary.BigEndian.AppendUint64(make([]byte, 4, 12), uint64(frame))
}

// seal appends the ciphertext of whole frames, from the given one on.
func (c frameCipher) seal(to, plain []byte, frame int64) []byte {
	for ; len(plain) > 0; frame++ {
		n := min(len(plain), frameSize)
		to, plain = c.Seal(to, nonceOf(frame), plain[:n], nil), plain[n:]
	}
	return to
}

// open is the reverse of seal.
func (c frameCipher) open(to, stored []byte, frame int64) (_ []byte, err error) {
	for ; len(stored) > 0; frame++ {
		n := min(len(stored), frameSize+tagSize)
		if to, err = c.Open(to, nonceOf(frame), stored[:n], nil); err != nil {
			return nil, ErrDamaged
		}
		stored = stored[n:]
	}
	return to, nil
}

func isInline(size int64) bool { return size <= frameSize }

// extent returns a record that must be there.
func (tx *Tx) extent(id ExtentID) extent {
	x, found := extents.Get(tx, string(id))
	if !found {
		tx.fail(fmt.Errorf("%w: extent %s has no record", ErrDamaged, id))
	}
	return x
}

// Retain adds a reference to the extents of some spans, which are in a record of this Tx or pinned.
func (tx *Tx) Retain(spans []Span) {
	for _, s := range spans {
		tx.refs[s.Extent]++
	}
}

// Release undoes Retain or Adopt.
func (tx *Tx) Release(spans []Span) {
	for _, s := range spans {
		tx.refs[s.Extent]--
	}
}

// countRefs applies the changes to the counts, and frees the extents that nobody needs.
func (tx *Tx) countRefs() {
	for id, change := range tx.refs {
		x, found := extents.Get(tx, string(id))
		if !found {
			if change != 0 {
				tx.fail(fmt.Errorf("%w: extent %s has no record", ErrDamaged, id))
			}
			continue
		}
		if x.Refs == 0 {
			tx.remove(orphanPrefix + string(id))
		}
		x.Refs += change
		switch {
		case x.Refs == 0 && tx.v.pins[id] == 0:
			tx.vacate(id, x)
			extents.Delete(tx, string(id))
			continue
		case x.Refs == 0:
			tx.set(orphanPrefix+string(id), nil)
		}
		if change != 0 {
			extents.Set(tx, string(id), x)
		}
	}
}

// occupy counts an extent in its place.
func (tx *Tx) occupy(id ExtentID, x extent) {
	tx.set(x.memberKey(), []byte(id))
	tx.addLive(x, 1)
}

// vacate is the reverse of occupy, and drops the extent's bytes from the spool.
func (tx *Tx) vacate(id ExtentID, x extent) {
	tx.remove(x.memberKey())
	tx.addLive(x, -1)
	if x.Volume != spooled {
		return
	}
	tx.unspooled = append(tx.unspooled, id)
	if isInline(x.Size) {
		tx.remove(inlinePrefix + string(id))
	} else {
		tx.unlink = append(tx.unlink, id)
	}
}

func (tx *Tx) addLive(x extent, count int64) {
	id, bytes := x.Volume, count*storedSize(x.Size)
	if id == spooled {
		tx.tally.Bytes += bytes
		return
	}
	vol, found := volumes.Get(tx, id.key())
	if !found {
		tx.fail(fmt.Errorf("%w: volume %d has no record", ErrDamaged, id))
	}
	vol.Live += bytes
	vol.Extents += count
	volumes.Set(tx, id.key(), vol)
}

// Pin keeps the extents of some spans readable, whatever happens to the records that have them, until
// unpin is called outside any Tx. It needs a Tx from Hold.
func (tx *Tx) Pin(spans []Span) (unpin func()) {
	if !tx.locked {
		tx.fail(errors.New("a view cannot pin"))
		return func() {}
	}
	return tx.v.pin(spans)
}

// pin is called with mu held.
func (v *Vault) pin(spans []Span) (unpin func()) {
	for _, s := range spans {
		v.pins[s.Extent]++
	}
	return func() { v.unpin(spans) }
}

func (v *Vault) unpin(spans []Span) {
	// If this fails, the orphans go at the next start.
	tx, err := v.apply(false, func(tx *Tx) error {
		for _, s := range spans {
			v.pins[s.Extent]--
			if v.pins[s.Extent] > 0 {
				continue
			}
			delete(v.pins, s.Extent)
			if _, orphan := tx.get(orphanPrefix + string(s.Extent)); orphan && v.requireOwnRoom() == nil {
				tx.refs[s.Extent] = 0
			}
		}
		return nil
	})
	if err == nil && len(tx.unlink) > 0 {
		err = v.syncAndUnlink(tx)
	}
	if err != nil {
		v.log.Warn("cannot free deleted bytes", "err", err)
	}
}

// dropLeftovers frees the orphans, and removes the spool's files that no record has.
func (v *Vault) dropLeftovers() error {
	files, err := v.spool.disk.List(v.spool.dir)
	if err != nil {
		return err
	}
	return v.update(false, func(tx *Tx) error {
		for id := range tx.scan(orphanPrefix, "") {
			tx.refs[ExtentID(id)] = 0
		}
		for _, file := range files {
			if x, found := extents.Get(tx, file); !found || x.Volume != spooled {
				tx.unlink = append(tx.unlink, ExtentID(file))
			}
		}
		return nil
	})
}
