// Package proving does a provider's duties that have deadlines on chain: the Prover answers each epoch's challenge,
// and the Answerer puts each blob that is demanded on chain.
//
// # Stages
//
// The Prover sleeps until a height at which there may be a challenge. For one that is open, it
//
//  1. finds the secret that its last proof committed to,
//  2. reads the sampled blobs, and has the shard of any that it cannot read in time healed from peers,
//  3. computes the proof,
//  4. evaluates the shards of the epoch's sweep, and meanwhile opens the sweep of two epochs before, and
//  5. waits for the height at which the proof is due, and sends it.
//
// An attempt ends at the deadline. After one that fails, the next comes some blocks later, and starts from the draft
// that the last has left. The Answerer polls for demands, and reads, heals and sends in the same way.
//
// # Who owns what
//
// Each is one goroutine with a few helpers, which it waits for, and each helper has one buffer. The draft is the
// Prover's alone. The Seed is stored before the first proof, and each sweep before its root is sent. A sweep that
// cannot be stored stays in memory, so a proof needs no room on any disk.
// Neither takes any of the places or cores for which uploads and repairs queue.
//
// # Stopping
//
// Run returns when its context ends, and no fault ends it sooner. After a restart the chain says what is still due.
// The only clock is package time, which tests replace by synctest.
package proving

import (
	"context"
	"log/slog"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/provider/internal/disks"
	"github.com/nilchain/nilchain/offchain/provider/internal/metrics"
	"github.com/nilchain/nilchain/offchain/provider/internal/shard"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Chain is what the duties read of the chain, as a chainview.View has it.
type Chain interface {
	Params() *types.Params
	KnownHeight(ctx context.Context) int64
	AwaitHeight(ctx context.Context, height int64) bool
	Challenge(ctx context.Context) (open *types.QueryChallengeResponse, epochEnd int64, err error)
	ReadRecord(ctx context.Context) (*types.Provider, error)
	Sweep(ctx context.Context, epoch types.Epoch, shards uint64) ([]types.SweptShard, error)
}

// Sender sends the duties' transactions, as a fees.Budget does.
type Sender interface {
	SendProof(ctx context.Context, msg *types.MsgSubmitProof) (*chain.Result, error)
	SendAnswer(ctx context.Context, msg *types.MsgAnswerDemand, bond uint64) (*chain.Result, error)
}

// Disks reads part of a stored shard.Buffer.
type Disks interface {
	Read(ctx context.Context, id disks.Shard, p []byte, offset int) error
}

// Healer gets from peers a shard whose read has failed with found.
type Healer interface {
	HealNow(ctx context.Context, id disks.Shard, b *shard.Buffer, found error) error
}

// Config is what a Prover and an Answerer both need.
type Config struct {
	// Provider is the provider's address.
	Provider  string
	Chain     Chain
	Sender    Sender
	Disks     Disks
	Healer    Healer
	Committer kzg.Committer
	// SweepDir is the folder for sweeps that wait to be opened.
	SweepDir string
	// Serving reports whether readers are being served, to whom a sweep gives way.
	Serving func() bool
	// Report is told what is wrong, or "".
	Report  func(problem string) (news bool)
	Metrics metrics.Registry
	Log     *slog.Logger
}
