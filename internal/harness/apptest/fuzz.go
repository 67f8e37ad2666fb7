package apptest

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cosmos/gogoproto/proto"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/reflect/protoreflect"

	storetypes "cosmossdk.io/store/types"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/app"
	"github.com/nilchain/nilchain/internal/nohalt"
)

// Fuzz mutates the seeds, which must have a message of every type in a proto package, and runs each
// result on a branch of the latest state. As no signature is checked, it speaks for anyone. A
// message may be refused or run out of gas, but must not panic. After one that is accepted, check
// gets the branch, with a log that fails the test on any error. The same bytes also go to each of
// the package's queries, which start from the requests, and a message to the modules' accounts of duties.
func (c *Chain) Fuzz(
	f *testing.F, protoPackage string, seeds []sdk.Msg, check func(*testing.T, sdk.Context), requests ...proto.Message,
) {
	registry := c.App.Encoding().InterfaceRegistry
	urls := slices.DeleteFunc(registry.ListImplementations(sdk.MsgInterfaceProtoName), func(url string) bool {
		return !strings.HasPrefix(url, "/"+protoPackage+".")
	})
	slices.Sort(urls)
	for kind, url := range urls {
		require.True(f, slices.ContainsFunc(seeds, func(msg sdk.Msg) bool { return sdk.MsgTypeURL(msg) == url }),
			"no seed is a %s", url)
		for _, msg := range seeds {
			if sdk.MsgTypeURL(msg) == url {
				f.Add(uint8(kind), c.App.Encoding().Codec.MustMarshal(msg))
			}
		}
	}
	queries := c.queryPaths(protoPackage)
	for i, path := range queries {
		for _, request := range requests {
			if strings.HasSuffix(proto.MessageName(request), ".Query"+path[strings.LastIndex(path, "/")+1:]+"Request") {
				data := c.App.Encoding().Codec.MustMarshal(request)
				_, err := c.App.GRPCQueryRouter().Route(path)(c.Context(), &abci.RequestQuery{Data: data})
				require.NoError(f, err, path)
				f.Add(uint8(len(urls)+i), data)
			}
		}
		address := c.Validators[0].String()
		for _, request := range [][]byte{{0x08, 1}, append([]byte{0x0a, byte(len(address))}, address...)} {
			f.Add(uint8(len(urls)+i), request)
		}
	}
	f.Fuzz(func(t *testing.T, kind uint8, data []byte) {
		branch, _ := c.Context().CacheContext()
		metered := branch.WithGasMeter(storetypes.NewGasMeter(app.BlockGasLimit))
		defer allowOutOfGas()
		i := int(kind) % (len(urls) + len(queries))
		if i >= len(urls) {
			_, _ = c.App.GRPCQueryRouter().Route(queries[i-len(urls)])(metered, &abci.RequestQuery{Data: data})
			return
		}
		msg, err := registry.Resolve(urls[i])
		require.NoError(t, err)
		if proto.Unmarshal(data, msg) != nil {
			return
		}
		type lister = func(context.Context, sdk.Msg) ([]string, int)
		for _, duties := range []lister{c.App.NilstoreKeeper.Duties, c.App.AvailabilityKeeper.Duties} {
			due, listed := duties(branch, msg)
			require.LessOrEqual(t, len(due), listed)
		}
		if _, err := c.App.MsgServiceRouter().Handler(msg)(metered, msg); err == nil {
			check(t, branch.WithLogger(nohalt.Watch(func(fault string) { t.Error(fault) })))
		}
	})
}

func (c *Chain) queryPaths(protoPackage string) (paths []string) {
	descriptor, err := proto.HybridResolver.FindDescriptorByName(protoreflect.FullName(protoPackage + ".Query"))
	require.NoError(c.tb, err)
	service, ok := descriptor.(protoreflect.ServiceDescriptor)
	require.True(c.tb, ok)
	for i := range service.Methods().Len() {
		paths = append(paths, fmt.Sprintf("/%s/%s", service.FullName(), service.Methods().Get(i).Name()))
	}
	return paths
}

func allowOutOfGas() {
	switch cause := recover().(type) {
	case nil, storetypes.ErrorOutOfGas:
	default:
		panic(cause)
	}
}
