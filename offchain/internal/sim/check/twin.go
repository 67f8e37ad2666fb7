package check

import (
	"fmt"
	"strings"

	abci "github.com/cometbft/cometbft/abci/types"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/offchain/internal/sim/node"
	"github.com/nilchain/nilchain/offchain/internal/sim/stage"
)

// twin is a chain that has started from an export, and runs the same blocks for a while.
type twin struct {
	stage   *stage.Stage
	replica *node.Replica
	until   int64
}

// Fork starts a twin, unless there is one.
func (c *Checker) Fork() {
	s, t := c.stage, &c.twin
	if t.replica != nil {
		return
	}
	replica, err := s.Chain.Fork()
	if err != nil {
		s.Fail(Exported, "%v", err)
		return
	}
	t.replica, t.until = replica, s.Chain.Height()+4*int64(s.Params.EpochBlocks)
}

func (t *twin) follow(b *node.Block) {
	if t.replica == nil {
		return
	}
	again, err := t.replica.Run(b.Request)
	if err == nil {
		err = differ("the block", happenings(b), happenings(again))
	}
	if err == nil && b.Request.Height == t.until {
		err = t.compareStates()
		t.replica = nil
	}
	if err != nil {
		t.stage.Fail(Exported, "%v", err)
	}
}

// happenings lists the transactions' verdicts, and the events of the project's own modules.
func happenings(b *node.Block) (lines []string) {
	for i, tx := range b.Result.TxResults {
		lines = append(lines, fmt.Sprintf("transaction %d: code %d of %q", i, tx.Code, tx.Codespace))
	}
	eachEvent(b, func(e abci.Event) {
		if strings.HasPrefix(e.Type, "nilchain.") {
			lines = append(lines, fmt.Sprint(e.Type, e.Attributes))
		}
	})
	return lines
}

func (t *twin) compareStates() error {
	var exports [2][]string
	for i, a := range []*app.App{t.stage.Chain.App(), t.replica.App()} {
		exported, err := a.Export(app.ExportOptions{})
		if err != nil {
			return err
		}
		exports[i] = strings.Split(string(exported.AppState), "\n")
	}
	return differ("the state", exports[0], exports[1])
}

func differ(what string, original, imported []string) error {
	original, imported = append(original, "nothing more"), append(imported, "nothing more")
	for i := range min(len(original), len(imported)) {
		if original[i] != imported[i] {
			return fmt.Errorf("after an import %s has %.300s in place of %.300s",
				what, strings.TrimSpace(imported[i]), strings.TrimSpace(original[i]))
		}
	}
	return nil
}
