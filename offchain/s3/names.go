package s3

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/payer"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// maxBlockAge is how old a node's newest block may be for a recovery to believe it.
const maxBlockAge = 2 * time.Minute

// Head implements vault.Network.
func (n *network) Head(ctx context.Context) (vault.Head, error) {
	l, err := n.connect(ctx)
	if err != nil {
		return vault.Head{}, err
	}
	name, err := l.Client.Name(ctx, n.owner, Name)
	return vault.Head{CID: name.Cid, Sequence: name.Sequence}, err
}

// LatestHead implements vault.Network. A node that is cut off, or only slow, does not say that it is catching up.
// So it also has to get a new block, and that must be a recent one.
func (n *network) LatestHead(ctx context.Context) (vault.Head, error) {
	l, err := n.connect(ctx)
	if err != nil {
		return vault.Head{}, err
	}
	_, height, err := l.Tip(ctx)
	if err != nil {
		return vault.Head{}, err
	}
	waiting, cancel := context.WithTimeout(ctx, maxBlockAge)
	defer cancel()
	if _, err := l.Node.WaitHeight(waiting, height+1); err != nil {
		return vault.Head{}, fmt.Errorf("%w: it has no block after %d: %w", payer.ErrBehind, height, err)
	}
	status, err := l.Node.Status(ctx)
	if err != nil {
		return vault.Head{}, err
	}
	if age := time.Since(status.Time); age > maxBlockAge {
		return vault.Head{}, fmt.Errorf("%w, or this machine's clock is ahead: its newest block is %s old",
			payer.ErrBehind, human.FormatDuration(age.Round(time.Second)))
	}
	current, err := n.Current(ctx)
	if err != nil {
		return vault.Head{}, err
	}
	return n.Head(current)
}

// Names implements vault.Network.
func (n *network) Names(ctx context.Context) (own vault.Head, others []string, _ error) {
	l, current, err := n.current(ctx)
	if err != nil {
		return own, nil, err
	}
	names, err := chain.All(current, l.Node,
		func(ctx context.Context, page *query.PageRequest) ([]types.Name, *query.PageResponse, error) {
			response, err := l.Node.Nilstore().Names(ctx, &types.QueryNamesRequest{Owner: n.owner, Pagination: page})
			return response.GetNames(), response.GetPagination(), err
		})
	for _, name := range names {
		if name.Label == Name {
			own = vault.Head{CID: name.Cid, Sequence: name.Sequence}
		} else {
			others = append(others, name.Cid)
		}
	}
	return own, others, err
}

// setName names no pin, so it always raises the sequence. The chain gives the name a pin of its own on the head.
func (n *network) setName(from vault.Head, to string) sdk.Msg {
	return &types.MsgSetName{
		Owner: n.owner, Label: Name, Cid: to, PreviousCid: from.CID, PreviousSequence: from.Sequence,
	}
}

// sendAt runs messages only if the name is as given, and moves at to what the name then is.
func (n *network) sendAt(ctx context.Context, l *link, at *vault.Head, msgs []sdk.Msg) (*chain.Result, error) {
	if at.CID != "" {
		result, err := l.send(ctx, append([]sdk.Msg{n.setName(*at, at.CID)}, msgs...)...)
		at.Sequence++
		return result, err
	}
	// Only making the name shows that there is none. It goes last, as the messages may bring back its deposit.
	empty, err := piece.Sum(strings.NewReader(vault.Magic))
	if err != nil {
		return nil, err
	}
	made := vault.Head{CID: empty.String(), Sequence: 1}
	return l.send(ctx, append(msgs, n.setName(*at, made.CID), n.setName(made, ""))...)
}

func (l *link) send(ctx context.Context, msgs ...sdk.Msg) (*chain.Result, error) {
	result, err := l.Signer.Send(ctx, msgs...)
	switch {
	case errors.Is(err, types.ErrNameChanged):
		return nil, fmt.Errorf("%w: %w", vault.ErrHeadMoved, err)
	case errors.Is(err, types.ErrDealStatus), errors.Is(err, types.ErrDealNotFound):
		return nil, fmt.Errorf("%w: %w", vault.ErrGone, err)
	}
	return result, err
}
