// Package refusal is an operator's list of the content that its workers will not store or serve.
//
// The list is a text file with one CID on each line, and comments after #. A CID stands for its piece root, so v1 and
// v2 mean the same, and so does the file with zeros added that fit in its padding.
package refusal

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/nilchain/nilchain/internal/atomicfile"
	"github.com/nilchain/nilchain/internal/textfile"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// DefaultFile is the list's name in a worker's home.
const DefaultFile = "refused.txt"

// maxMebibytes bounds the file, which then has room for about 900,000 CIDs.
const maxMebibytes = 64

// Set is the list as it was at one time. It is never changed, and each change to the file gives another.
type Set struct {
	// Names has the listed CIDs by their roots.
	Names map[piece.Node]piece.Name
	// Problem says what could not be read. The lines that could still count.
	Problem error
}

// Has reports whether a root is listed.
func (s *Set) Has(root piece.Node) bool {
	_, listed := s.Names[root]
	return listed
}

// List follows a file, which need not exist. It is safe for concurrent use.
type List struct {
	path string

	mu   sync.Mutex
	seen fs.FileInfo
	set  *Set
}

// Open does not read the file yet.
func Open(path string) *List { return &List{path: path, set: new(Set)} }

// Current looks at the file, so a change counts from the next request on. If the file cannot be read, what it had
// before stays refused.
func (l *List) Current() *Set {
	info, err := os.Stat(l.path)
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case errors.Is(err, fs.ErrNotExist):
		if l.seen != nil || l.set.Problem != nil {
			l.seen, l.set = nil, new(Set)
		}
		return l.set
	case err == nil && l.seen != nil && unchanged(l.seen, info):
		return l.set
	}
	text, err := textfile.ReadAtMost(l.path, maxMebibytes)
	switch {
	case err == nil:
		l.seen, l.set = info, parse(string(text))
	case l.seen != nil || l.set.Problem == nil:
		l.seen, l.set = nil, &Set{Names: l.set.Names, Problem: errors.New("its list of refusals cannot be read")}
	}
	return l.set
}

// Refuses reports whether a root is listed now.
func (l *List) Refuses(root piece.Node) bool { return l.Current().Has(root) }

func unchanged(was, is fs.FileInfo) bool {
	return os.SameFile(was, is) && was.Size() == is.Size() && was.ModTime().Equal(is.ModTime())
}

func parse(text string) *Set {
	set, number := &Set{Names: map[piece.Node]piece.Name{}}, 0
	for line := range strings.Lines(text) {
		number++
		name, has, err := parseLine(line)
		if err != nil && set.Problem == nil {
			set.Problem = fmt.Errorf("line %d of its list of refusals is no CID", number)
		} else if err == nil && has {
			set.Names[name.Root()] = name
		}
	}
	return set
}

func parseLine(line string) (_ piece.Name, has bool, _ error) {
	line, _, _ = strings.Cut(line, "#")
	if line = strings.TrimSpace(line); line == "" {
		return piece.Name{}, false, nil
	}
	name, err := piece.ParseName(line)
	return name, true, err
}

// Add appends CIDs to a list's file, and returns how many were new. Commands that run at once lose nothing.
func Add(path string, names []piece.Name) (added int, _ error) {
	text, err := textfile.ReadAtMost(path, maxMebibytes)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return 0, err
	}
	listed, lines := parse(string(text)), ""
	if len(text) > 0 && !bytes.HasSuffix(text, []byte("\n")) {
		lines = "\n"
	}
	for _, name := range names {
		if !listed.Has(name.Root()) {
			listed.Names[name.Root()], lines, added = name, lines+name.String()+"\n", added+1
		}
	}
	info, err := os.Stat(path)
	switch {
	case added == 0:
		return 0, nil
	case len(text)+len(lines) > maxMebibytes<<20:
		return 0, fmt.Errorf("%s would be larger than %d MiB", path, maxMebibytes)
	case err == nil && info.Size() != int64(len(text)):
		// An editor has saved it in another encoding.
		return added, atomicfile.Write(path, append(text, lines...), 0o600)
	default:
		return added, appendTo(path, lines)
	}
}

func appendTo(path, lines string) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	if _, err := file.WriteString(lines); err != nil {
		return err
	}
	if err := file.Sync(); err != nil {
		return err
	}
	return atomicfile.SyncDir(filepath.Dir(path))
}
