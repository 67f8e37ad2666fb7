package pack

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
)

// Archived is a value that collection has moved to an archive folder.
type Archived struct {
	Key  []byte
	Size int64
	// Store names the store that it came from, and Offset is greater for a value that it got later.
	Store  string
	Offset int64
	// Read returns the value, verified. It works only during the call that was given it.
	Read func() ([]byte, error)
}

// ReadArchive visits every value in an archive folder, or in one store's folder inside it. It needs
// none of the stores, and passes over damage. A key comes once for each value that it has had.
func ReadArchive(ctx context.Context, dir string, visit func(Archived) error) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	folders := []string{dir}
	for _, entry := range entries {
		folders = append(folders, filepath.Join(dir, entry.Name()))
	}
	found := false
	for _, folder := range folders {
		var low uint32
		if _, err := fmt.Sscanf(filepath.Base(folder), "store-%08x", &low); err != nil {
			continue
		}
		found = true
		if err := readArchiveOf(ctx, folder, low, visit); err != nil {
			return err
		}
	}
	if !found {
		return fmt.Errorf("%s is not an archive folder: it holds no folder named store-ID", dir)
	}
	return nil
}

// readArchiveOf reads one store's folder, whose name has the low half of the store's marker.
func readArchiveOf(ctx context.Context, dir string, low uint32, visit func(Archived) error) error {
	names, err := osFS{}.List(dir)
	slices.Sort(names)
	for _, name := range names {
		if _, ok := parseChunkName(name); ok && err == nil {
			err = readArchiveFile(ctx, filepath.Join(dir, name), low, visit)
		}
	}
	return err
}

func readArchiveFile(ctx context.Context, path string, low uint32, visit func(Archived) error) error {
	f, err := osFS{}.Open(path, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer f.Close()
	size, err := f.Size()
	if err != nil {
		return err
	}
	m, err := findMarker(f, size, low)
	if errors.Is(err, ErrCorrupt) {
		return nil
	} else if err != nil {
		return err
	}
	return scanRecords(f, m, 0, size, func(pos int64, h header, key []byte) error {
		if h.kind != kindValue || ctx.Err() != nil {
			return ctx.Err()
		}
		return visit(Archived{
			Key: bytes.Clone(key), Size: h.bodyLen, Store: filepath.Base(filepath.Dir(path)), Offset: h.off,
			Read: func() ([]byte, error) { return readRecordAt(f, m, pos, h.ref()) },
		})
	})
}

// findMarker takes the marker from the file's first intact header.
func findMarker(f file, size int64, low uint32) (marker, error) {
	const step = 64 << 10
	needle, buf := le.AppendUint32(nil, low), make([]byte, step+frontSize)
	for pos := int64(0); pos < size; pos += step {
		window := buf[:min(int64(len(buf)), size-pos)]
		if err := readAround(func(p []byte, pos int64) error { return readFull(f, p, pos) }, window, pos); err != nil {
			return 0, err
		}
		for i := bytes.Index(window, needle); i >= 0 && len(window)-i >= headerSize; i = bytes.Index(window, needle) {
			m := marker(le.Uint64(window[i:]))
			if _, _, ok := m.parseHeader(window[i:]); ok {
				return m, nil
			}
			window = window[i+1:]
		}
	}
	return 0, corruptf("no record is intact")
}
