package provider

import (
	"errors"
	"os"
	"path/filepath"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
)

// Disk is how one of a provider's disks stands. The sizes are from the provider's last report.
type Disk struct {
	Path string `json:"path"`
	// State is active, draining, drained, retiring or lost.
	State string `json:"state"`
	// Problem is empty if the disk works. It reads on from "the disk".
	Problem    string `json:"problem"`
	Stores     int    `json:"stores"`
	StoreBytes uint64 `json:"store_bytes"`
	FreeBytes  uint64 `json:"free_bytes"`
}

// ReadDisks describes the disks of a home, whose provider may be running.
func ReadDisks(home string, config Config) ([]Disk, error) {
	reports, err := diskHome(home, config).Reports()
	all := make([]Disk, len(reports))
	for i, r := range reports {
		all[i] = Disk{
			Path: r.Path, State: string(r.Role), Problem: r.Problem, Stores: r.Stores,
			StoreBytes: uint64(max(r.DiskBytes, 0)), FreeBytes: r.FreeBytes,
		}
		if r.Role == disks.Draining && r.Empty {
			all[i].State = "drained"
		}
	}
	return all, err
}

// StoreDirs lists the folders of the pack stores on a home's disks.
func StoreDirs(home string, config Config) ([]string, error) {
	return diskHome(home, config).StoreDirs()
}

// AddDisk has the provider of a home keep shards in a folder too. A folder that is one of its disks
// already keeps its shards and becomes active again, also at a new path. Like the other changes to the
// disks, it takes effect at once if the provider is running, and otherwise when it starts.
func AddDisk(home string, config Config, path string) error {
	return changeDisk(home, config, path, disks.Home.Add)
}

// DrainDisk has the provider move a disk's shards to its other disks.
func DrainDisk(home string, config Config, path string) error {
	return changeDisk(home, config, path, disks.Home.Drain)
}

// RetireDisk takes a drained disk off the list.
func RetireDisk(home string, config Config, path string) error {
	return changeDisk(home, config, path, disks.Home.Retire)
}

// DeclareDiskLost has the provider give a disk up, and rebuild its shards from peers onto its other disks.
func DeclareDiskLost(home string, config Config, path string) error {
	return changeDisk(home, config, path, disks.Home.DeclareLost)
}

func changeDisk(home string, config Config, path string, change func(disks.Home, string) error) error {
	if _, err := os.Stat(worker.KeyPath(home, Name)); errors.Is(err, os.ErrNotExist) {
		return notAHome(home)
	}
	if path == "" {
		return errors.New("the disk's path is empty")
	}
	path, err := filepath.Abs(path)
	if err != nil {
		return err
	}
	return change(diskHome(home, config), path)
}
