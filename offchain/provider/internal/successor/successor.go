// Package successor lets a provider that the chain has named for a slot read what it must rebuild, once and for
// nothing. It shows a pass, which its worker's key signs for one deal and one peer.
package successor

import (
	"context"
	"encoding/base64"
	"encoding/binary"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/cosmos/cosmos-sdk/crypto/keys/secp256k1"
	cryptotypes "github.com/cosmos/cosmos-sdk/crypto/types"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/provider/internal/chainview"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// A successor may read a quarter more than a peer holds, and spareShards, as some downloads fail.
	sparePart, spareShards = 4, 16
	// remembered bounds the successors whose reads are counted, and memory is for how long after the last.
	remembered, memory = 1 << 14, 24 * time.Hour
)

func signBytes(chainID, successor, peer string, deal types.DealID) []byte {
	message := []byte("nilstore/successor/v1")
	for _, text := range []string{chainID, successor, peer} {
		message = append(binary.BigEndian.AppendUint64(message, uint64(len(text))), text...)
	}
	return binary.BigEndian.AppendUint64(message, uint64(deal))
}

// Passes returns those of a provider for a deal. It signs each once.
func Passes(key cryptotypes.PrivKey, chainID, provider string, deal types.DealID) transfer.Pass {
	var signed sync.Map
	return func(peer string) string {
		if pass, found := signed.Load(peer); found {
			text, _ := pass.(string)
			return text
		}
		signature, _ := key.Sign(signBytes(chainID, provider, peer, deal)) // Without one, the read is paid for.
		pass := provider + "." + base64.RawURLEncoding.EncodeToString(slices.Concat(key.PubKey().Bytes(), signature))
		signed.Store(peer, pass)
		return pass
	}
}

// Chain is what a Desk reads of the chain, as a chainview.View has it.
type Chain interface {
	KnownHeight(ctx context.Context) int64
	Deal(ctx context.Context, id types.DealID, minHeight int64) (*chainview.Deal, error)
}

// Desk checks passes. It is safe for concurrent use.
type Desk struct {
	chainID, provider string
	chain             Chain
	// worksFor reports whether a key may attest for a provider.
	worksFor func(ctx context.Context, key, provider string) (bool, error)

	mu     sync.Mutex
	visits *simplelru.LRU[visitKey, *visit]
}

type visitKey struct {
	deal      types.DealID
	successor string
}

type visit struct {
	// pass is the last that was found good.
	pass  string
	blobs uint64
	last  time.Time
}

// NewDesk returns that of a provider.
func NewDesk(
	chainID, provider string, chain Chain, worksFor func(ctx context.Context, key, provider string) (bool, error),
) *Desk {
	visits, _ := simplelru.NewLRU[visitKey, *visit](remembered, nil) // fails only for a size below 1
	return &Desk{chainID: chainID, provider: provider, chain: chain, worksFor: worksFor, visits: visits}
}

// Admit counts that many blobs against a pass. It returns nil unless the pass is good for them. Otherwise the caller
// calls the function if they are not sent after all.
func (d *Desk) Admit(ctx context.Context, pass string, deal types.DealID, blobs uint64) (refund func()) {
	successor, _, _ := strings.Cut(pass, ".")
	allowed := d.allowance(ctx, deal, successor)
	key := visitKey{deal, successor}
	if allowed == 0 || !d.knows(key, pass) && !d.verify(ctx, key, pass) {
		return nil
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	v, found := d.visits.Get(key)
	if !found || time.Since(v.last) > memory {
		v = new(visit)
		d.visits.Add(key, v)
	}
	if v.pass = pass; v.blobs+blobs > allowed {
		return nil
	}
	v.blobs, v.last = v.blobs+blobs, time.Now()
	return func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		v.blobs -= blobs
	}
}

// allowance is the blobs that a successor may read here, or 0 if it has no slot of the deal to fill.
func (d *Desk) allowance(ctx context.Context, id types.DealID, successor string) uint64 {
	v, err := d.chain.Deal(ctx, id, 0)
	if err == nil && len(v.Filling(successor)) == 0 {
		v, err = d.chain.Deal(ctx, id, d.chain.KnownHeight(ctx))
	}
	if err != nil || successor == "" || len(v.Filling(successor)) == 0 {
		return 0
	}
	var shards uint64
	for slot := range v.Slots {
		if v.Obliges(uint32(slot), d.provider) {
			shards += v.Mdus
		}
	}
	return (shards + shards/sparePart + spareShards) * mdu.Rows
}

func (d *Desk) knows(key visitKey, pass string) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	v, found := d.visits.Peek(key)
	return found && v.pass == pass
}

func (d *Desk) verify(ctx context.Context, key visitKey, pass string) bool {
	_, encoded, _ := strings.Cut(pass, ".")
	proof, err := base64.RawURLEncoding.DecodeString(encoded)
	if err != nil || len(proof) <= secp256k1.PubKeySize {
		return false
	}
	public, signature := &secp256k1.PubKey{Key: proof[:secp256k1.PubKeySize]}, proof[secp256k1.PubKeySize:]
	if !public.VerifySignature(signBytes(d.chainID, key.successor, d.provider, key.deal), signature) {
		return false
	}
	works, err := d.worksFor(ctx, sdk.AccAddress(public.Address()).String(), key.successor)
	return err == nil && works
}
