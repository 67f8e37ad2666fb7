// Package mdufolder keeps a file's MDUs in a folder: a manifest.json that names
// the file, and for each MDU a subfolder with its header.json and 12 to 32 shards.
// Every operation streams, holding a few MDUs in memory whatever the size.
package mdufolder

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const (
	formatVersion = 1
	manifestName  = "manifest.json"
	headerName    = "header.json"

	// maxJSONSize is about 80 times the size of a header as Encode writes it.
	maxJSONSize = 1 << 20
)

// manifest is written last, so a folder that has one is complete.
type manifest struct {
	Version int    `json:"version"`
	CID     string `json:"cid"`
	// Slots is left out if it is 12. A program that ignores it reads the first 12.
	Slots int `json:"slots,omitempty"`
}

// Fault is a shard that is missing, unreadable or wrong.
type Fault struct {
	MDU  uint64
	Slot mdu.Slot
	Err  error
}

// Path returns the shard's path within the folder.
func (f Fault) Path() string { return shardPath("", f.MDU, f.Slot) }

// String returns the path and the cause.
func (f Fault) String() string { return fmt.Sprintf("%s: %v", f.Path(), f.Err) }

// Report is what Verify or Decode found.
type Report struct {
	CID   piece.CID
	Slots int
	// Faults is in order of MDU, then slot.
	Faults []Fault
}

// ReadRoots returns the folder's CID and the roots of its MDUs, having checked
// that they make up that CID. It reads no shard.
func ReadRoots(dir string) (piece.CID, []mdu.Roots, error) {
	report, roots, err := open(dir)
	return report.CID, roots, err
}

// open is ReadRoots, and starts a report on the folder.
func open(dir string) (Report, []mdu.Roots, error) {
	report, err := readManifest(dir)
	if err != nil {
		return Report{}, nil, err
	}
	cid := report.CID
	var (
		roots    []mdu.Roots
		assembly mdu.Assembly
		header   mdu.Header
	)
	for index := range mdu.Count(cid.Size) {
		if err := readJSON(headerPath(dir, index), &header); err != nil {
			return Report{}, nil, err
		}
		roots = append(roots, header.Roots())
		assembly.Append(roots[index].Piece)
	}
	if err := assembly.Check(cid); err != nil {
		return Report{}, nil, fmt.Errorf("%s or a %s in %s was changed: %w", manifestName, headerName, dir, err)
	}
	return report, roots, nil
}

func mduPath(dir string, index uint64) string {
	return filepath.Join(dir, fmt.Sprintf("mdu-%06d", index))
}

func headerPath(dir string, index uint64) string {
	return filepath.Join(mduPath(dir, index), headerName)
}

func shardName(slot mdu.Slot) string { return fmt.Sprintf("shard-%02d", slot) }

func shardPath(dir string, index uint64, slot mdu.Slot) string {
	return filepath.Join(mduPath(dir, index), shardName(slot))
}

func readManifest(dir string) (Report, error) {
	if info, err := os.Stat(dir); err != nil {
		return Report{}, fmt.Errorf("%s: %w", dir, withoutPath(err))
	} else if !info.IsDir() {
		return Report{}, fmt.Errorf("%s is not a folder", dir)
	}
	path := filepath.Join(dir, manifestName)
	var m manifest
	if err := readJSON(path, &m); errors.Is(err, fs.ErrNotExist) {
		return Report{}, fmt.Errorf("%s has no %s: it is not the output of a finished `mdu encode`", dir, manifestName)
	} else if err != nil {
		return Report{}, err
	}
	if m.Version != formatVersion {
		return Report{}, fmt.Errorf("%s has version %d, and this program reads version %d",
			path, m.Version, formatVersion)
	}
	name, err := piece.ParseName(m.CID)
	if err != nil {
		return Report{}, fmt.Errorf("%s: %w", path, err)
	}
	size, ok := name.Size()
	if !ok {
		return Report{}, fmt.Errorf("%s has a v1 CID, which lacks the file's size", path)
	}
	slots, err := mdu.Width(m.Slots)
	if err != nil {
		return Report{}, fmt.Errorf("%s: %w", path, err)
	}
	return Report{CID: piece.CID{Root: name.Root(), Size: size}, Slots: slots}, nil
}

// readHeader reads a header that must still have the roots that ReadRoots saw.
func readHeader(dir string, index uint64, roots mdu.Roots, header *mdu.Header) error {
	path := headerPath(dir, index)
	if err := readJSON(path, header); err != nil {
		return err
	}
	if header.Roots() != roots {
		return fmt.Errorf("%s changed while it was being read", path)
	}
	return nil
}

// readJSON accepts the byte-order marks and UTF-16 that editors leave behind.
func readJSON[T manifest | mdu.Header](path string, value *T) error {
	var text []byte
	file, size, err := openRegular(path)
	if err == nil {
		defer file.Close()
		if size > maxJSONSize {
			return fmt.Errorf("%s has %d bytes, over the limit of %d", path, size, maxJSONSize)
		}
		text, err = io.ReadAll(transform.NewReader(io.LimitReader(file, size), unicode.BOMOverride(transform.Nop)))
	}
	if err == nil {
		err = json.Unmarshal(text, value)
	}
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		line := 1 + bytes.Count(text[:syntax.Offset], []byte("\n"))
		return fmt.Errorf("%s is not valid JSON: line %d: %w", path, line, err)
	}
	if mistyped, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return fmt.Errorf("%s: %s cannot be a JSON %s", path, cmp.Or(mistyped.Field, "the file"), mistyped.Value)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", path, withoutPath(err))
	}
	return nil
}

// readShard returns errors that leave the path to a Fault.
func readShard(dir string, index uint64, slot mdu.Slot, shard *mdu.Shard) error {
	file, size, err := openRegular(shardPath(dir, index, slot))
	if err != nil {
		return withoutPath(err)
	}
	defer file.Close()
	if size != mdu.ShardSize {
		return fmt.Errorf("has %d bytes, want %d", size, mdu.ShardSize)
	}
	_, err = io.ReadFull(file, shard.Bytes())
	return withoutPath(err)
}

// openRegular looks first, because opening a named pipe would block.
func openRegular(path string) (*os.File, int64, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, 0, err
	}
	if !info.Mode().IsRegular() {
		return nil, 0, errors.New("not a regular file")
	}
	file, err := os.Open(path)
	return file, info.Size(), err
}

func withoutPath(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}
