package devnet

import (
	"time"

	cmttypes "github.com/cometbft/cometbft/types"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/archiver"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	archiverChunkSize = 1 << 20
	// keptSegments is how many segments' worth of blocks a validator keeps, so that a node that has
	// been restored has time to join.
	keptSegments = 3
)

var archiverRole = role{
	name:     archiver.Name,
	command:  []string{archiver.Name, "start"},
	ports:    []string{portHTTP},
	params:   []string{"archive_depth=10", "segment_records=4", "segment_max_blocks=100", "history_min_providers=2"},
	count:    func(s shape) int { return s.Validators },
	settings: settingsFor(archiver.Settings()),
	setUp:    setUpArchiver,
}

func setUpArchiver(l *layout, m *member) error {
	validator := l.withRole(roleValidator)[m.index]
	operator, err := sdk.AccAddressFromBech32(validator.Address)
	if err != nil {
		return err
	}
	config := archiver.DefaultConfig()
	if config.ChainConfig, err = l.addWorker(m, validator, operator, types.ArchiverMessages()); err != nil {
		return err
	}
	config.Listen = m.hostPort(portHTTP)
	config.ChunkSize = archiverChunkSize
	return archiver.Settings().Write(l.home(m), config)
}

// shortenEvidence lowers the evidence age, within which no node prunes, from days to a few segments.
func (l *layout) shortenEvidence(evidence *cmttypes.EvidenceParams) {
	params := l.genesis.Params()
	blocks := min(int64(params.ArchiveDepth+keptSegments*params.SegmentMaxBlocks), evidence.MaxAgeNumBlocks)
	evidence.MaxAgeNumBlocks, evidence.MaxAgeDuration = blocks, time.Duration(blocks)*l.Shape.BlockTime
}
