package s3

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/payer"
	"github.com/nilchain/nilchain/offchain/reads"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// openVolumes are kept with their headers, and with what has been learnt of their providers.
const openVolumes = 256

// network is the chain and its providers, as a vault uses them. It reaches for the node when first asked to.
type network struct {
	funds
	key    worker.Key
	owner  string
	wallet *reads.Wallet

	connecting sync.Mutex
	link       atomic.Pointer[link]
	// offline reads by routes until there is a link.
	offline *client.Client
	files   *lru.Cache[string, *client.File]
}

// link is a connection to the node.
type link struct{ payer.Link }

// newNetwork completes the payer's settings, and opens it.
func newNetwork(config Config, key worker.Key, paying payer.Config) (*network, error) {
	n := &network{key: key, owner: key.Address().String()}
	paying.Connect = func(ctx context.Context) (payer.Chain, error) { return n.connect(ctx) }
	var err error
	if n.funds, err = openFunds(config, paying); err != nil {
		return nil, err
	}
	reading := &payer.Reading{Use: payer.NewData, Payer: n.Payer}
	n.wallet = reading.Wallet(key, func(ctx context.Context) (reads.Node, error) {
		l, err := n.connect(ctx)
		if err != nil {
			return nil, err
		}
		return l.Node, nil
	})
	n.offline = client.New(nil, client.Config{AllowPrivate: config.AllowPrivate, Wallet: n.wallet})
	n.files, _ = lru.New[string, *client.File](openVolumes) // fails only for a size below 1
	return n, nil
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
	files := client.New(node, client.Config{
		AllowPrivate: n.config.AllowPrivate, CommitLocally: n.config.CommitLocally, Wallet: n.wallet,
	})
	n.link.Store(&link{payer.Link{Node: node, Client: files, Signer: signer}})
	// Those files could never ask the node for other providers.
	n.files.Purge()
	return n.link.Load(), nil
}

func (n *network) close() {
	n.offline.Close()
	if l := n.link.Load(); l != nil {
		l.Client.Close()
		_ = l.Node.Close() // It has nothing to lose.
	}
}

// current returns a context whose queries read a block that is as new as any that the worker has seen.
func (n *network) current(ctx context.Context) (*link, context.Context, error) {
	l, err := n.connect(ctx)
	if err != nil {
		return nil, nil, err
	}
	current, err := n.Current(ctx)
	return l, current, err
}

// Route implements vault.Network.
func (n *network) Route(ctx context.Context, text string) ([]byte, error) {
	l, current, err := n.current(ctx)
	if err != nil {
		return nil, err
	}
	cid, err := piece.ParseCID(text)
	if err != nil {
		return nil, err
	}
	route, err := l.Client.Route(current, cid)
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
	return l.Client.Open(ctx, cid.Name())
}
