package folder

import (
	"fmt"
	"io/fs"
	"path"
	"strings"
)

// maxLinks bounds the links that one path leads through.
const maxLinks = 16

// Resolve returns the file or folder at a path; the top is a Dir with no path. It follows links that stay
// within the folder. If there is nothing, the error matches fs.ErrNotExist.
func (m *Manifest) Resolve(asked string) (Entry, error) {
	at, rest := Entry{Kind: Dir}, strings.Split(asked, "/")
	for links := 0; len(rest) > 0; {
		name := rest[0]
		rest = rest[1:]
		if at.Kind != Dir {
			return at, missingError(asked)
		}
		target := path.Join(at.Path, name)
		if target == "" || target == "." {
			at = Entry{Kind: Dir}
			continue
		}
		next, found := m.Lookup(target)
		switch {
		case !found:
			return at, missingError(asked)
		case next.Kind != Symlink:
			at = next
		case links == maxLinks || path.IsAbs(next.Target):
			return at, missingError(asked)
		default:
			links, rest = links+1, append(strings.Split(next.Target, "/"), rest...)
		}
	}
	return at, nil
}

type missingError string

func (e missingError) Error() string {
	return fmt.Sprintf("the folder has nothing at %.200q", string(e))
}
func (missingError) Unwrap() error { return fs.ErrNotExist }

// Sub returns what is under one of the manifest's folders as a manifest of its own, with the same home.
func (m *Manifest) Sub(dir string) *Manifest {
	if dir == "" {
		return m
	}
	sub := &Manifest{deals: m.deals}
	if m.KeepsAttributes() {
		top, _ := m.Lookup(dir)
		sub.private = &privateHeader{m.private.readers, top.Attributes}
	}
	for i, _ := m.search(dir + "/"); i < len(m.entries); i++ {
		e, inside := m.entries[i], false
		e.Path, inside = strings.CutPrefix(e.Path, dir+"/")
		if !inside {
			break
		}
		sub.entries, sub.size = append(sub.entries, e), sub.size+e.CID.Size
	}
	return sub
}
