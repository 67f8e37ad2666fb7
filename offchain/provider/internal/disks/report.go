package disks

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/nilchain/nilchain/internal/atomicfile"
	space "github.com/nilchain/nilchain/internal/disk"
	"github.com/nilchain/nilchain/offchain/pack"
)

const (
	// reportName, in the home, is how a provider tells commands what only it knows.
	reportName = "disks.state"
	// reportInterval paces the reports in which only sizes have changed.
	reportInterval = 10 * time.Second
)

// Report is how one disk stands.
type Report struct {
	ID   string `json:"id"`
	Path string `json:"path"`
	Role Role   `json:"role"`
	// Problem is empty if the disk works.
	Problem string `json:"problem,omitempty"`
	// Empty says that a disk that is not active has no shard left.
	Empty     bool   `json:"empty"`
	Stores    int    `json:"stores"`
	LiveBytes int64  `json:"live_bytes"`
	DiskBytes int64  `json:"disk_bytes"`
	FreeBytes uint64 `json:"free_bytes"`
}

// Reports describes each disk, from memory.
func (s *Set) Reports() []Report {
	s.mu.Lock()
	defer s.mu.Unlock()
	reports := make([]Report, len(s.disks))
	for i, d := range s.disks {
		r := Report{
			ID: d.id, Path: d.path, Role: d.role, Problem: d.problem(), Empty: d.empty && d.role != Active,
			Stores: len(d.stores), FreeBytes: d.free,
		}
		for _, st := range d.stores {
			r.LiveBytes, r.DiskBytes = r.LiveBytes+st.LiveBytes, r.DiskBytes+st.DiskBytes
			if st.damaged {
				r.Problem = cmp.Or(r.Problem, "has a damaged store, which is being repaired")
			}
		}
		reports[i] = r
	}
	return reports
}

// Problems has a sentence on each disk that does not work.
func (s *Set) Problems() (problems []string) {
	active := false
	for _, r := range s.Reports() {
		active = active || r.Role == Active
		if r.Problem != "" {
			problems = append(problems, fmt.Sprintf("its disk %s %s", r.Path, r.Problem))
		}
	}
	if !active {
		problems = append(problems, "it has no disk for new shards")
	}
	return problems
}

// Room is what the active disks hold, and what is free on them. Those on one file system share what is free.
func (s *Set) Room() (room uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	counted := map[uint64]bool{}
	for _, d := range s.disks {
		if d.role != Active {
			continue
		}
		for _, st := range d.stores {
			room += uint64(max(st.DiskBytes, 0))
		}
		if !counted[d.device] {
			room += d.free
		}
		counted[d.device] = true
	}
	return room
}

// publish writes the report if it has news.
func (s *Set) publish() {
	reports, state := s.Reports(), ""
	for _, r := range reports {
		state += fmt.Sprint(r.ID, r.Path, r.Role, r.Problem, r.Empty, r.Stores)
	}
	text, _ := json.Marshal(reports) // Nothing in it can fail.
	if p := &s.published; state != p.state || string(text) != p.text && time.Since(p.at) > reportInterval {
		// On a full disk the last report stands.
		if atomicfile.Write(filepath.Join(s.config.Home.Dir, reportName), text, 0o600) == nil {
			p.state, p.text, p.at = state, string(text), time.Now()
		}
	}
}

// lastReport is by id, and empty if the provider has made none.
func (h Home) lastReport() map[string]Report {
	var reports []Report
	text, _ := os.ReadFile(filepath.Join(h.Dir, reportName))
	_ = json.Unmarshal(text, &reports)
	byID := map[string]Report{}
	for _, r := range reports {
		byID[r.ID] = r
	}
	return byID
}

// Reports describes each disk of a provider that may not be running: by its last report, and by
// whether the disk is there now.
func (h Home) Reports() ([]Report, error) {
	l, err := h.read()
	if err != nil {
		return nil, err
	}
	last, reports := h.lastReport(), make([]Report, len(l.Disks))
	for i, d := range l.Disks {
		r := last[d.ID]
		r.ID, r.Path, r.Role, r.Empty = d.ID, h.pathOf(d), d.Role, r.Empty && d.Role != Active
		// A look at a disk that hangs would hang too.
		if d.Role == Lost {
			r.Problem, r.FreeBytes = problemLost, 0
		} else if r.Problem != problemHung {
			r.look(d.Path == "")
		}
		reports[i] = r
	}
	return reports, nil
}

func (r *Report) look(first bool) {
	if id := markerIn(r.Path); id != r.ID && (id != "" || !first || !pack.Exists(r.Path)) {
		r.Problem, r.FreeBytes = problemMissing, 0
		return
	}
	if r.Problem == problemMissing {
		r.Problem = ""
	}
	r.FreeBytes, _ = space.Free(r.Path) // It is 0 if the system will not say.
}
