package disks

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nilchain/nilchain/internal/atomicfile"
	"github.com/nilchain/nilchain/internal/textfile"
	"github.com/nilchain/nilchain/offchain/pack"
)

const (
	// MaxDisks is the most disks that a provider takes.
	MaxDisks = 256

	listName    = "disks.json"
	listVersion = 1
	// markerPrefix and a disk's id name an empty file in its folder. A folder without it is not that disk.
	markerPrefix = "disk-"
)

// Role is what the operator wants of a disk.
type Role string

// The roles.
const (
	Active Role = "active"
	// Draining takes no new shards, and has its own moved to other disks.
	Draining Role = "draining"
	// Retiring is Draining, and leaves the list once it is empty.
	Retiring Role = "retiring"
	// Lost is never read again. It leaves the list once its shards have been rebuilt.
	Lost Role = "lost"
)

// Home is a provider's home. Commands change its list of disks, and a running provider follows that.
type Home struct {
	Dir string
	// Store is the folder of the first disk, which the settings name and the list does not.
	Store string
	// HasRun says that the provider has been started before, so that a missing Store is a missing disk.
	HasRun bool
}

type listed struct {
	ID string `json:"id"`
	// Path is empty for Home.Store.
	Path string `json:"path,omitempty"`
	Role Role   `json:"role"`
}

type list struct {
	Version int      `json:"version"`
	Disks   []listed `json:"disks"`
}

func (h Home) pathOf(d listed) string {
	if d.Path == "" {
		return h.Store
	}
	return d.Path
}

func markerPath(dir, id string) string { return filepath.Join(dir, markerPrefix+id) }

// markerIn returns the id of the disk whose folder dir is, or nothing.
func markerIn(dir string) string {
	entries, _ := os.ReadDir(dir) // A folder that cannot be read has no marker.
	for _, entry := range entries {
		id, ok := strings.CutPrefix(entry.Name(), markerPrefix)
		if ok && len(id) == idLength && entry.Type().IsRegular() {
			return id
		}
	}
	return ""
}

const idLength = 16

// idFor returns the id that the folder has, or a new one.
func idFor(dir string) string {
	if id := markerIn(dir); id != "" {
		return id
	}
	return strings.ToLower(rand.Text()[:idLength])
}

func (h Home) read() (*list, error) {
	path := filepath.Join(h.Dir, listName)
	text, err := textfile.Read(path)
	if errors.Is(err, fs.ErrNotExist) {
		l := &list{Version: listVersion}
		if h.HasRun || pack.Exists(h.Store) {
			l.Disks = []listed{{ID: idFor(h.Store), Role: Active}}
		}
		return l, nil
	} else if err != nil {
		return nil, err
	}
	l := new(list)
	if err := json.Unmarshal(text, l); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if l.Version != listVersion {
		return nil, fmt.Errorf("%s has version %d, and this program reads version %d", path, l.Version, listVersion)
	}
	for i, d := range l.Disks {
		known := slices.Contains([]Role{Active, Draining, Retiring, Lost}, d.Role)
		if len(d.ID) != idLength || !known || l.byID(d.ID) != &l.Disks[i] {
			return nil, fmt.Errorf("%s: disk %d has a wrong id or role", path, i+1)
		}
	}
	return l, nil
}

func (l *list) byID(id string) *listed {
	if i := slices.IndexFunc(l.Disks, func(d listed) bool { return d.ID == id }); i >= 0 {
		return &l.Disks[i]
	}
	return nil
}

// edit changes the list, alone among all processes. It writes nothing if nothing has changed, so that
// a provider can start on a full disk.
func (h Home) edit(change func(*list) error) (*list, error) {
	home, err := os.Open(h.Dir)
	if err != nil {
		return nil, err
	}
	defer home.Close()
	if err := unix.Flock(int(home.Fd()), unix.LOCK_EX); err != nil {
		return nil, fmt.Errorf("lock %s: %w", h.Dir, err)
	}
	l, err := h.read()
	if err != nil {
		return nil, err
	}
	before, path := slices.Clone(l.Disks), filepath.Join(h.Dir, listName)
	if err := change(l); err != nil {
		return nil, err
	}
	if _, err := os.Stat(path); err == nil && slices.Equal(before, l.Disks) {
		return l, nil
	}
	text, err := json.MarshalIndent(l, "", "  ")
	if err != nil {
		return nil, err
	}
	return l, atomicfile.Write(path, append(text, '\n'), 0o600)
}
