package chain

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"

	abci "github.com/cometbft/cometbft/abci/types"
	rpcclient "github.com/cometbft/cometbft/rpc/client"
	coretypes "github.com/cometbft/cometbft/rpc/core/types"
	"github.com/cosmos/gogoproto/proto"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	codectypes "github.com/cosmos/cosmos-sdk/codec/types"
	"github.com/cosmos/cosmos-sdk/std"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
	grpctypes "github.com/cosmos/cosmos-sdk/types/grpc"
	"github.com/cosmos/cosmos-sdk/types/query"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	"github.com/cosmos/cosmos-sdk/x/authz"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

var _ grpc.ClientConnInterface = (*Client)(nil)

type heightKey struct{}

// AtHeight returns a context whose queries read the state after that block.
// Zero means the latest. A node that has not reached the height answers with
// the SDK's ErrInvalidHeight.
func AtHeight(ctx context.Context, height int64) context.Context {
	return context.WithValue(ctx, heightKey{}, height)
}

// firstAnswer stands for a height in a context whose queries all read the state that the first did.
type firstAnswer struct{ height atomic.Int64 }

func heightOf(ctx context.Context) int64 {
	if first, ok := ctx.Value(heightKey{}).(*firstAnswer); ok {
		return first.height.Load()
	}
	height, _ := ctx.Value(heightKey{}).(int64)
	return height
}

var interfaces = sync.OnceValue(func() codectypes.InterfaceRegistry {
	registry := codectypes.NewInterfaceRegistry()
	std.RegisterInterfaces(registry)
	authtypes.RegisterInterfaces(registry)
	authz.RegisterInterfaces(registry)
	types.RegisterInterfaces(registry)
	return registry
})

// Invoke runs a query. It makes the client a connection for any generated
// query client, such as banktypes.NewQueryClient(c).
func (c *Client) Invoke(ctx context.Context, method string, args, reply any, opts ...grpc.CallOption) error {
	request, isRequest := args.(proto.Message)
	response, isResponse := reply.(proto.Message)
	if !isRequest || !isResponse {
		return fmt.Errorf("%s: %T and %T must be protobuf messages", method, args, reply)
	}
	data, err := proto.Marshal(request)
	if err != nil {
		return fmt.Errorf("%s: %w", method, err)
	}
	answer, err := c.query(ctx, method, data, heightOf(ctx))
	if err != nil {
		return err
	}
	if first, ok := ctx.Value(heightKey{}).(*firstAnswer); ok {
		first.height.CompareAndSwap(0, answer.Height)
	}
	if err := proto.Unmarshal(answer.Value, response); err != nil {
		return fmt.Errorf("node %s: its answer to %s: %w", c.Node(), method, err)
	}
	// An Any of a type that is not known here stays packed, for the caller.
	_ = codectypes.UnpackInterfaces(response, interfaces())

	for _, opt := range opts {
		if header, ok := opt.(grpc.HeaderCallOption); ok {
			*header.HeaderAddr = metadata.Pairs(grpctypes.GRPCBlockHeightHeader, strconv.FormatInt(answer.Height, 10))
		}
	}
	return nil
}

// NewStream fails: the chain has no streaming queries.
func (c *Client) NewStream(context.Context, *grpc.StreamDesc, string, ...grpc.CallOption) (grpc.ClientStream, error) {
	return nil, errors.New("the chain has no streaming queries")
}

func (c *Client) query(ctx context.Context, path string, data []byte, height int64) (*abci.ResponseQuery, error) {
	floor := c.floor.Load()
	result, err := fresh(ctx, c, func(n *node) (*coretypes.ResultABCIQuery, error) {
		return n.rpc.ABCIQueryWithOptions(ctx, path, data, rpcclient.ABCIQueryOptions{Height: height})
	}, func(result *coretypes.ResultABCIQuery) int64 {
		switch r := result.Response; {
		case height == 0:
			return r.Height
		case height <= floor && r.Codespace == sdkerrors.RootCodespace &&
			r.Code == sdkerrors.ErrInvalidHeight.ABCICode():
			return height - 1
		default:
			return 0
		}
	})
	if err != nil {
		return nil, err
	}
	answer := &result.Response
	if !answer.IsOK() {
		return nil, reject(answer.Codespace, answer.Code, answer.Log)
	}
	return answer, nil
}

// All reads every page of a list at one height: that of AtHeight, or else the
// latest. It returns the whole list or an error, never a part. The function
// page must query with the context that it is given.
func All[T any](
	ctx context.Context, c *Client, page func(context.Context, *query.PageRequest) ([]T, *query.PageResponse, error),
) ([]T, error) {
	if heightOf(ctx) == 0 {
		ctx = context.WithValue(ctx, heightKey{}, new(firstAnswer))
	}
	var all []T
	for key := []byte(nil); ; {
		items, next, err := page(ctx, &query.PageRequest{Key: key, Limit: types.MaxPageSize})
		if err != nil {
			return nil, err
		}
		all = append(all, items...)
		if len(next.GetNextKey()) == 0 {
			return all, nil
		}
		if bytes.Equal(key, next.NextKey) {
			return nil, fmt.Errorf("node %s sends the same page again", c.Node())
		}
		key = next.NextKey
	}
}
