package till

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/nilchain/nilchain/internal/atomicfile"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
)

const fileVersion = 1

// file has the tabs that owe something.
type file struct {
	Version int `json:"version"`
	// Vouchers of another chain or provider would spoil every batch that they were in.
	ChainID  string     `json:"chain_id"`
	Provider string     `json:"provider"`
	Tabs     []savedTab `json:"tabs"`
}

type savedTab struct {
	Voucher  string    `json:"voucher"`
	Redeemed uint64    `json:"redeemed"`
	Owing    time.Time `json:"owing_since"`
}

func (t *Till) load() error {
	text, err := os.ReadFile(t.Path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	var saved file
	if err := json.Unmarshal(text, &saved); err != nil || saved.Version != fileVersion {
		return fmt.Errorf("%s is no list of vouchers of version %d", t.Path, fileVersion)
	}
	if saved.ChainID != t.ChainID || saved.Provider != t.Provider {
		return fmt.Errorf("%s is of another chain or provider", t.Path)
	}
	for _, s := range saved.Tabs {
		v, err := transfer.ParseVoucher(s.Voucher)
		if err != nil {
			return fmt.Errorf("%s: %w", t.Path, err)
		}
		t.tabs[v.KeyId] = &tab{best: v, served: v.Total, redeemed: s.Redeemed, owing: s.Owing}
	}
	return nil
}

func (t *Till) saveIfChanged() {
	saved, changed := file{Version: fileVersion, ChainID: t.ChainID, Provider: t.Provider}, false
	t.locked(func() {
		if changed, t.unsaved = t.unsaved, false; !changed {
			return
		}
		for _, id := range slices.Sorted(maps.Keys(t.tabs)) {
			if a := t.tabs[id]; a.due() > 0 {
				saved.Tabs = append(saved.Tabs, savedTab{transfer.EncodeVoucher(&a.best), a.redeemed, a.owing})
			}
		}
	})
	if !changed {
		return
	}
	text, err := json.Marshal(saved)
	if err == nil {
		err = atomicfile.Write(t.Path, text, 0o600)
	}
	if err != nil {
		t.Log.Warn("cannot store the vouchers that wait to be redeemed", "err", err)
	}
}
