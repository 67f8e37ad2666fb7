package provider

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/internal/disk"
	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/provider/internal/chainview"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Status is how a provider stands at one height. Amounts are in unil.
type Status struct {
	Address  string `json:"address"`
	Moniker  string `json:"moniker"`
	Endpoint string `json:"endpoint"`
	// Status is active, suspect, jailed, leaving or left. A jailed or leaving one can be Suspect too.
	Status  string `json:"status"`
	Suspect bool   `json:"suspect"`
	// Absent is set while it is out of the pool for failing to appear.
	Absent           bool        `json:"absent"`
	Domain           string      `json:"domain"`
	Paused           bool        `json:"paused"`
	JailedUntilEpoch types.Epoch `json:"jailed_until_epoch"`
	Height           int64       `json:"height"`
	Epoch            types.Epoch `json:"epoch"`

	Capacity uint64 `json:"capacity"`
	Used     uint64 `json:"used"`
	Holdings struct {
		Filling   Tally `json:"filling"`
		Held      Tally `json:"held"`
		Releasing Tally `json:"releasing"`
	} `json:"holdings"`
	// Standby is the slots that it has attested as a successor, and has yet to prove.
	Standby Tally `json:"standby"`

	Bond      math.Int `json:"bond"`
	Unbonding math.Int `json:"unbonding"`
	Earnings  math.Int `json:"earnings"`

	ProofsAccepted  uint64 `json:"proofs_accepted"`
	ProofsMissed    uint64 `json:"proofs_missed"`
	LastProofHeight int64  `json:"last_proof_height"`
	SweepsAccepted  uint64 `json:"sweeps_accepted"`
	SweepsFailed    uint64 `json:"sweeps_failed"`
	// ReadEarnings is all that readers have paid it, in unil.
	ReadEarnings uint64 `json:"read_earnings"`
	// RecentMisses are those within the window. One more than MaxMisses makes it suspect.
	RecentMisses uint64 `json:"recent_misses"`
	MaxMisses    uint64 `json:"max_misses"`
	// NextDeadlineHeight is 0 if no proof is coming. The seconds are an estimate.
	NextDeadlineHeight  int64   `json:"next_deadline_height"`
	NextDeadlineSeconds float64 `json:"next_deadline_seconds"`

	// Worker is nil unless ReadWorker has filled it.
	Worker *WorkerStatus `json:"worker,omitempty"`
}

// Tally counts holdings in one state.
type Tally struct {
	Slots uint64 `json:"slots"`
	Bytes uint64 `json:"bytes"`
}

// WorkerStatus is what only a provider's home can tell.
type WorkerStatus struct {
	Key        string   `json:"key"`
	FeeBalance math.Int `json:"fee_balance"`
	// StoreBytes and FreeBytes are sums over the disks.
	StoreBytes uint64 `json:"store_bytes"`
	FreeBytes  uint64 `json:"free_bytes"`
}

// Address returns the provider that a home is set up for.
func Address(home string, config Config) (string, error) {
	if config.Operator != "" {
		return types.CanonicalAddress("operator", config.Operator)
	}
	key, err := worker.LoadKey(home, Name)
	if errors.Is(err, os.ErrNotExist) {
		return "", notAHome(home)
	} else if err != nil {
		return "", err
	}
	return key.Address().String(), nil
}

func notAHome(home string) error {
	return fmt.Errorf("%s is not a provider's home: run `nilchaind provider init` first", home)
}

// ReadStatus asks the chain about any provider.
func ReadStatus(ctx context.Context, client *chain.Client, address string) (*Status, error) {
	tallies := map[types.HoldingState]Tally{}
	view := chainview.New(client, address)
	height, err := view.EachHolding(ctx, types.QueryHoldingsRequest{}, func(h types.Holding) bool {
		tally := tallies[h.State]
		tallies[h.State] = Tally{tally.Slots + 1, tally.Bytes + h.Shards*mdu.ShardSize}
		return true
	})
	if err != nil {
		return nil, err
	}
	ctx, queries := chain.AtHeight(ctx, height), client.Nilstore()
	record, err := queries.Provider(ctx, &types.QueryProviderRequest{Address: address})
	if err != nil {
		return nil, err
	}
	params, err := queries.Params(ctx, &types.QueryParamsRequest{})
	if err != nil {
		return nil, err
	}
	now, err := queries.Epoch(ctx, &types.QueryEpochRequest{})
	if err != nil {
		return nil, err
	}
	challenge, err := queries.Challenge(ctx, &types.QueryChallengeRequest{Address: address})
	if err != nil {
		return nil, err
	}
	p := record.Provider
	blocksLeft := max(challenge.NextDeadlineHeight-height, 0)
	s := &Status{
		Address: p.Address, Moniker: p.Moniker, Endpoint: p.Endpoint, Status: p.Status.Word(), Suspect: p.Suspect(),
		Paused: p.Paused, Absent: p.Absent, Domain: p.Domain, JailedUntilEpoch: p.JailedUntilEpoch,
		Height: height, Epoch: now.Epoch.Number, Capacity: p.Capacity, Used: p.Used,
		Bond: p.Bond, Unbonding: p.Unbonding, Earnings: p.Earnings,
		ProofsAccepted: p.ProofsAccepted, ProofsMissed: p.ProofsMissed, LastProofHeight: p.LastProofHeight,
		SweepsAccepted: p.SweepsAccepted, SweepsFailed: p.SweepsFailed, ReadEarnings: p.ReadEarnings,
		MaxMisses: params.Params.MaxMisses, NextDeadlineHeight: challenge.NextDeadlineHeight,
		NextDeadlineSeconds: (time.Duration(blocksLeft) * params.Params.BlockTime).Seconds(),
	}
	for _, missed := range p.RecentMisses {
		// The record sheds old misses only at the next one.
		if uint64(now.Epoch.Number-1-missed) < params.Params.MissWindowEpochs {
			s.RecentMisses++
		}
	}
	s.Holdings.Filling, s.Holdings.Held = tallies[types.HoldingFilling], tallies[types.HoldingHeld]
	s.Holdings.Releasing, s.Standby = tallies[types.HoldingReleasing], tallies[types.HoldingStandby]
	return s, nil
}

// ReadWorker describes the worker in a home, which may be running.
func ReadWorker(ctx context.Context, client *chain.Client, home string, config Config) (*WorkerStatus, error) {
	key, err := worker.LoadKey(home, Name)
	if err != nil {
		return nil, err
	}
	w := &WorkerStatus{Key: key.Address().String()}
	if w.FeeBalance, err = client.Balance(ctx, w.Key); err != nil {
		return nil, err
	}
	all, err := ReadDisks(home, config)
	for _, d := range all {
		w.StoreBytes, w.FreeBytes = w.StoreBytes+d.StoreBytes, w.FreeBytes+d.FreeBytes
	}
	if len(all) == 0 {
		w.FreeBytes, _ = disk.Free(home) // It is 0 if the system will not say.
	}
	return w, err
}
