package chain_test

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/chaintest"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

func TestDial(t *testing.T) {
	t.Parallel()
	c := chaintest.Start(t, chaintest.Config{})
	hostPort := strings.TrimPrefix(c.RPC, "http://")
	for _, address := range []string{hostPort, " tcp://" + hostPort + "/ ", "http://user:secret@" + hostPort} {
		client, err := chain.Dial(t.Context(), address)
		require.NoError(t, err)
		require.Equal(t, chaintest.ChainID, client.ChainID())
		require.NotContains(t, client.Node(), "secret")
		require.NoError(t, client.Close())
	}
	for _, address := range []string{"", "ftp://" + hostPort, "http://"} {
		_, err := chain.Dial(t.Context(), address)
		require.ErrorContains(t, err, "must look like")
	}

	website := httptest.NewServer(http.NotFoundHandler())
	defer website.Close()
	c.Stop()
	for _, address := range []string{website.URL, c.RPC} {
		_, err := chain.Dial(t.Context(), address)
		require.ErrorIs(t, err, chain.ErrUnreachable)
		require.ErrorContains(t, err, address)
	}
}

func TestOnlyAbsenceIsNotFound(t *testing.T) {
	t.Parallel()
	c := chaintest.Start(t, chaintest.Config{})
	deal := func(ctx context.Context) error {
		_, err := c.Client.Nilstore().Deal(ctx, &types.QueryDealRequest{DealId: 7})
		return err
	}
	err := deal(t.Context())
	require.True(t, chain.IsNotFound(err))
	require.ErrorIs(t, err, types.ErrDealNotFound)
	require.NotErrorIs(t, err, types.ErrNotFound)
	require.NotContains(t, err.Error(), "rpc error")

	err = deal(chain.AtHeight(t.Context(), 1<<40))
	require.ErrorIs(t, err, sdkerrors.ErrInvalidHeight)
	require.False(t, chain.IsNotFound(err))
	// This is how a node reports a height that it has pruned.
	require.False(t, chain.IsNotFound(sdkerrors.ErrNotFound))

	c.Stop()
	_, err = chain.Dial(t.Context(), c.RPC)
	require.False(t, chain.IsNotFound(err))
}

func TestAllReadsOneHeight(t *testing.T) {
	t.Parallel()
	c := chaintest.Start(t, chaintest.Config{Providers: endpoints(3)})
	list := func(between func() error) ([]types.Provider, error) {
		return chain.All(t.Context(), c.Client, func(ctx context.Context, page *query.PageRequest) ([]types.Provider, *query.PageResponse, error) {
			if page.Limit = 1; page.Key != nil {
				if err := between(); err != nil {
					return nil, nil, err
				}
			}
			got, err := c.Client.Nilstore().Providers(ctx, &types.QueryProvidersRequest{Pagination: page})
			return got.GetProviders(), got.GetPagination(), err
		})
	}
	pages := 1
	providers, err := list(func() error {
		if pages++; pages == 2 {
			for _, p := range c.Providers {
				_, err := c.Signer(p.Account).Send(t.Context(), &types.MsgPauseProvider{Provider: p.Address})
				require.NoError(t, err)
			}
		}
		return nil
	})
	require.NoError(t, err)
	require.Equal(t, 3, pages)
	require.Len(t, providers, 3)
	for _, p := range providers {
		require.False(t, p.Paused)
	}

	broken := errors.New("broken")
	providers, err = list(func() error { return broken })
	require.ErrorIs(t, err, broken)
	require.Nil(t, providers)
}

func TestWaitHeightSubscribes(t *testing.T) {
	t.Parallel()
	var frozen atomic.Bool
	c := chaintest.Start(t, chaintest.Config{Intercept: intercept(func(c call) bool {
		if frozen.Load() {
			c.accept()
		}
		return frozen.Load()
	})})
	height := c.WaitBlocks(1)
	frozen.Store(true)
	reached, err := c.Client.WaitHeight(t.Context(), height+3)
	require.NoError(t, err)
	require.GreaterOrEqual(t, reached, height+3)

	c.Restart()
	_, err = c.Client.WaitHeight(t.Context(), reached+10)
	require.NoError(t, err)

	go c.Client.Close()
	_, err = c.Client.WaitHeight(t.Context(), 1<<40)
	require.ErrorIs(t, err, chain.ErrClosed)
}

func TestWaitHeightPollsWithoutWebSockets(t *testing.T) {
	t.Parallel()
	c := chaintest.Start(t, chaintest.Config{Intercept: func(node http.Handler) http.Handler {
		mux := http.NewServeMux()
		mux.Handle("/", node)
		mux.Handle("/websocket", http.NotFoundHandler())
		return mux
	}})
	height := c.WaitBlocks(3)
	_, err := c.Client.Nilstore().Params(chain.AtHeight(t.Context(), height), &types.QueryParamsRequest{})
	require.NoError(t, err)
}
