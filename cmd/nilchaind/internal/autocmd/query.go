package autocmd

import (
	"encoding/json"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/flags"
	"github.com/cosmos/cosmos-sdk/codec"
	grpctypes "github.com/cosmos/cosmos-sdk/types/grpc"
)

func bindQuery(cmd *cobra.Command, r rpc) error {
	flags.AddQueryFlagsToCmd(cmd)
	flags.AddKeyringFlags(cmd.Flags())
	page := pageField(r.method.Input())
	if page != nil {
		addPageFlags(cmd)
	}
	req, err := bindRequest(cmd, r, page)
	if err != nil {
		return err
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx, err := client.GetClientQueryContext(cmd)
		if err != nil {
			return err
		}
		fields, err := req.read(ctx, args)
		if err != nil {
			return err
		}
		if page != nil {
			if fields[page.Name()], err = readPage(ctx, cmd.Flags()); err != nil {
				return err
			}
		}
		return runQuery(cmd, ctx, r.method, req, fields)
	}
	return nil
}

func runQuery(
	cmd *cobra.Command, ctx client.Context, method protoreflect.MethodDescriptor, req *request, fields object,
) error {
	in, err := req.build(ctx, fields)
	if err != nil {
		return err
	}
	out, err := newMessage(method.Output())
	if err != nil {
		return err
	}
	if ctx.Height < 0 {
		return fmt.Errorf("--height %d is negative", ctx.Height)
	}
	// With --grpc-addr the SDK passes on neither the height nor its codec.
	call := metadata.AppendToOutgoingContext(cmd.Context(), grpctypes.GRPCBlockHeightHeader,
		strconv.FormatInt(ctx.Height, 10))
	err = ctx.Invoke(call, fmt.Sprintf("/%s/%s", method.Parent().FullName(), method.Name()), in, out,
		grpc.ForceCodec(codec.NewProtoCodec(ctx.InterfaceRegistry).GRPCCodec()), grpc.MaxCallRecvMsgSize(math.MaxInt32))
	if err != nil {
		return err
	}
	encoded, err := ctx.Codec.MarshalJSON(out)
	if err != nil {
		return err
	}
	if encoded, err = hexBytes(method.Output(), encoded); err != nil {
		return err
	}
	return ctx.PrintRaw(encoded)
}

func pageField(request protoreflect.MessageDescriptor) protoreflect.FieldDescriptor {
	field := request.Fields().ByName("pagination")
	if field == nil || field.Message() == nil || field.Message().FullName() != "cosmos.base.query.v1beta1.PageRequest" {
		return nil
	}
	return field
}

// addPageFlags takes --limit and the like, and also --page-limit, as other
// Cosmos chains spell it.
func addPageFlags(cmd *cobra.Command) {
	flags.AddPaginationFlagsToCmd(cmd, "results")
	cmd.Flags().SetNormalizeFunc(func(_ *pflag.FlagSet, name string) pflag.NormalizedName {
		switch short := strings.TrimPrefix(name, "page-"); short {
		case flags.FlagLimit, flags.FlagOffset, flags.FlagCountTotal, flags.FlagReverse:
			return pflag.NormalizedName(short)
		default:
			return pflag.NormalizedName(name)
		}
	})
}

// readPage takes --page-key in base64, as the last page's next_key shows it.
func readPage(ctx client.Context, set *pflag.FlagSet) (json.RawMessage, error) {
	set, err := client.FlagSetWithPageKeyDecoded(set)
	if err != nil {
		return nil, err
	}
	page, err := client.ReadPageRequest(set)
	if err != nil {
		return nil, err
	}
	return ctx.Codec.MarshalJSON(page)
}
