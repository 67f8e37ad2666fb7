package s3

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/payer"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// gasPerSeal is an allowance for moving the name and releasing the last head. The payer's own allowance for each
// deal covers making it renew.
const gasPerSeal = 1_000_000

// funds has the payer pay for a vault's volumes. It is the part of vault.Network that spends.
type funds struct {
	*payer.Payer
	config Config
}

// openFunds adds the worker's settings to the payer's.
func openFunds(config Config, paying payer.Config) (funds, error) {
	paying.DailyBudget, paying.DealSize = config.DailyBudget, uint64(config.SealSize)
	paying.Term, paying.Slots = time.Duration(config.Term), config.Slots
	p, err := payer.Open(paying)
	return funds{p, config}, err
}

func useOf(use vault.Use) payer.Use {
	if use == vault.ForCompaction {
		return payer.Compaction
	}
	return payer.Acknowledged
}

func loadOf(load vault.Load) payer.Load {
	if load.Volumes == 0 {
		return payer.Load{}
	}
	l := payer.Load{Bytes: uint64(load.Bytes), Deals: uint64(load.Volumes), Gas: gasPerSeal}
	if load.NewName {
		l.Deposits = 1
	}
	return l
}

// Owe implements vault.Funds.
func (f funds) Owe(backlog vault.Load) { f.Payer.Owe(loadOf(backlog)) }

// Check implements vault.Funds.
func (f funds) Check(use vault.Use, load vault.Load) error {
	return asShortage(f.Payer.Check(useOf(use), loadOf(load)))
}

// Store implements vault.Network. The client gives the deal the pin with the volume's CID and no label.
func (f funds) Store(ctx context.Context, use vault.Use, cid piece.CID, data io.ReaderAt) error {
	term := time.Duration(f.config.Term)
	options := client.PutOptions{Term: term, Slots: f.config.Slots, CID: &cid, IgnoreSpeed: true}
	_, err := f.Put(ctx, useOf(use), data, options)
	return asShortage(err)
}

// provide has the key hold what a transaction about the name takes.
func (f funds) provide(ctx context.Context, name vault.Head) error {
	load := payer.Load{Gas: gasPerSeal}
	if name.CID == "" {
		load.Deposits = 1
	}
	return f.Provide(ctx, load)
}

// shortage reads as the payer's error does, and matches the vault's too.
type shortage struct {
	error
	kind error
}

func (s shortage) Unwrap() []error { return []error{s.error, s.kind} }

func asShortage(err error) error {
	switch {
	case errors.Is(err, payer.ErrBudget) && !errors.Is(err, payer.ErrFunds):
		return shortage{err, vault.ErrBudget}
	case payer.TooDear(err):
		return shortage{err, vault.ErrFunds}
	default:
		return err
	}
}
