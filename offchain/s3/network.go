package s3

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/payer"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// openVolumes are kept with their headers, and with what has been learnt of their providers.
const openVolumes = 256

// network is the chain and its providers, as a vault uses them. It reaches for the node when first asked to.
type network struct {
	config Config
	key    worker.Key
	owner  string
	payer  *payer.Payer
	log    *slog.Logger

	connecting sync.Mutex
	link       atomic.Pointer[link]
	// offline reads by routes until there is a link.
	offline *client.Client
	files   *lru.Cache[string, *client.File]
}

// link is a connection to the node.
type link struct {
	*client.Client
	node   *chain.Client
	signer *chain.Signer
}

func newNetwork(config Config, key worker.Key, log *slog.Logger) *network {
	n := &network{config: config, key: key, owner: key.Address().String(), log: log}
	n.offline = client.New(nil, client.Config{AllowPrivate: config.AllowPrivate})
	n.files, _ = lru.New[string, *client.File](openVolumes) // fails only for a size below 1
	return n
}

func (n *network) connect(ctx context.Context) (*link, error) {
	n.connecting.Lock()
	defer n.connecting.Unlock()
	if l := n.link.Load(); l != nil {
		return l, nil
	}
	node, err := n.config.Dial(ctx)
	if err != nil {
		return nil, err
	}
	signer, err := n.config.Signer(node, n.key)
	if err != nil {
		return nil, errors.Join(err, node.Close())
	}
	n.link.Store(&link{client.New(node, client.Config{AllowPrivate: n.config.AllowPrivate, CommitLocally: n.config.CommitLocally}), node, signer})
	// Those files could never ask the node for other providers.
	n.files.Purge()
	return n.link.Load(), nil
}

func (n *network) close() {
	n.offline.Close()
	if l := n.link.Load(); l != nil {
		l.Close()
		_ = l.node.Close() // It has nothing to lose.
	}
}

// Head implements vault.Network.
func (n *network) Head(ctx context.Context) (vault.Head, error) {
	l, err := n.connect(ctx)
	if err != nil {
		return vault.Head{}, err
	}
	name, err := l.Name(ctx, n.owner, Name)
	return vault.Head{CID: name.Cid, Sequence: name.Sequence}, err
}

// Store implements vault.Network.
func (n *network) Store(ctx context.Context, cid piece.CID, data io.ReaderAt) error {
	options := client.PutOptions{Term: time.Duration(n.config.Term), Slots: n.config.Slots, Renew: true, CID: &cid, IgnoreSpeed: true}
	_, err := n.payer.Put(ctx, payer.Acknowledged, data, options)
	return err
}

func (n *network) chain(ctx context.Context) (payer.Chain, error) {
	l, err := n.connect(ctx)
	if err != nil {
		return nil, err
	}
	return payer.Link{Node: l.node, Client: l.Client, Signer: l.signer}, nil
}

func (n *network) setName(from vault.Head, to string) sdk.Msg {
	return &types.MsgSetName{Owner: n.owner, Label: Name, Cid: to, PreviousCid: from.CID, PreviousSequence: from.Sequence}
}

func (l *link) send(ctx context.Context, msgs ...sdk.Msg) error {
	_, err := l.signer.Send(ctx, msgs...)
	if errors.Is(err, types.ErrNameChanged) {
		return fmt.Errorf("%w: %w", vault.ErrHeadMoved, err)
	}
	return err
}

// MoveHead implements vault.Network.
func (n *network) MoveHead(ctx context.Context, from vault.Head, to string) error {
	l, err := n.connect(ctx)
	if err != nil {
		return err
	}
	return l.send(ctx, n.setName(from, to))
}

// Cancel implements vault.Network.
func (n *network) Cancel(ctx context.Context, at vault.Head, cids []string) error {
	l, err := n.connect(ctx)
	if err != nil {
		return err
	}
	var msgs []sdk.Msg
	for _, text := range cids {
		name, err := piece.ParseName(text)
		if err != nil {
			return err
		}
		deals, err := l.DealsByCID(ctx, name)
		if err != nil {
			return err
		}
		for _, d := range deals {
			if d.Owner == n.owner && d.Status.Live() {
				msgs = append(msgs, &types.MsgCancelDeal{Owner: n.owner, DealId: d.Id})
			}
		}
	}
	for batch := range slices.Chunk(msgs, client.BatchMessages) {
		if err := l.send(ctx, append([]sdk.Msg{n.setName(at, at.CID)}, batch...)...); err != nil {
			return err
		}
		at.Sequence++
	}
	return nil
}

// Stored implements vault.Network. It passes over what else the key may have stored, and over deals that
// cannot be read: the chain ends a pending one by itself.
func (n *network) Stored(ctx context.Context, known map[string]bool) (cids []string, _ error) {
	l, err := n.connect(ctx)
	if err != nil {
		return nil, err
	}
	deals, err := l.DealsByOwner(ctx, n.owner)
	for _, d := range deals {
		start := make([]byte, len(vault.Magic))
		if !known[d.Cid] && d.Status.Readable() && n.Read(ctx, d.Cid, nil, start, 0) == nil && string(start) == vault.Magic {
			cids = append(cids, d.Cid)
		}
	}
	return cids, err
}

// Route implements vault.Network.
func (n *network) Route(ctx context.Context, text string) ([]byte, error) {
	l, err := n.connect(ctx)
	if err != nil {
		return nil, err
	}
	cid, err := piece.ParseCID(text)
	if err != nil {
		return nil, err
	}
	route, err := l.Route(ctx, cid)
	if errors.Is(err, client.ErrNotFound) {
		return nil, fmt.Errorf("%w: %w", vault.ErrGone, err)
	}
	return route, err
}

// Read implements vault.Network.
func (n *network) Read(ctx context.Context, cid string, route, p []byte, offset int64) error {
	// A newer route opens the volume anew.
	key := cid + string(route)
	file, found := n.files.Get(key)
	if !found {
		var err error
		if file, err = n.open(ctx, cid, route); err != nil {
			return err
		}
		if other, raced, _ := n.files.PeekOrAdd(key, file); raced {
			file = other
		}
	}
	_, err := file.ReadAt(ctx, p, offset)
	return err
}

func (n *network) open(ctx context.Context, text string, route []byte) (*client.File, error) {
	cid, err := piece.ParseCID(text)
	if err != nil {
		return nil, err
	}
	reader := n.offline
	if l := n.link.Load(); l != nil {
		reader = l.Client
	}
	if file, err := reader.OpenRoute(cid, route); err == nil {
		return file, nil
	}
	l, err := n.connect(ctx)
	if err != nil {
		return nil, err
	}
	return l.Open(ctx, cid.Name())
}
