// Package autocmd makes a module's query and tx commands from its
// AutoCLIOptions and its protobuf descriptors.
//
// Each RPC becomes a command. The request's fields become arguments or flags,
// what the user types is turned into the request's JSON form, and the chain's
// codec does the rest.
//
// Most of the SDK's modules have no commands without such a generator. The
// SDK's own, autocli, is in the separate Go module cosmossdk.io/client/v2, which
// this project does not depend on. It is no drop-in replacement: the released
// commands read values as the rest of nilchaind does, such as a size of 8MiB.
package autocmd

import (
	"cmp"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	gogoproto "github.com/cosmos/gogoproto/proto"
	"github.com/iancoleman/strcase"
	"github.com/spf13/cobra"
	"google.golang.org/protobuf/reflect/protoreflect"

	autocliv1 "cosmossdk.io/api/cosmos/autocli/v1"

	"github.com/cosmos/cosmos-sdk/types/module"
)

// AddCommands gives query and tx a subcommand for each module that has any.
// A module's hand-written commands win over generated ones of the same name.
func AddCommands(query, tx *cobra.Command, modules module.BasicManager) error {
	for name, m := range modules {
		var options *autocliv1.ModuleOptions
		if m, ok := m.(interface {
			AutoCLIOptions() *autocliv1.ModuleOptions
		}); ok {
			options = m.AutoCLIOptions()
		}
		queries, txs := &cobra.Command{Use: name}, &cobra.Command{Use: name}
		if m, ok := m.(interface{ GetQueryCmd() *cobra.Command }); ok {
			queries = cmp.Or(m.GetQueryCmd(), queries)
		}
		if m, ok := m.(interface{ GetTxCmd() *cobra.Command }); ok {
			txs = cmp.Or(m.GetTxCmd(), txs)
		}
		queries.Short, txs.Short = "Read the state of the "+name+" module", "Send messages to the "+name+" module"

		if err := addService(query, queries, options.GetQuery(), bindQuery); err != nil {
			return fmt.Errorf("query commands of %s: %w", name, err)
		}
		if err := addService(tx, txs, options.GetTx(), bindTx); err != nil {
			return fmt.Errorf("tx commands of %s: %w", name, err)
		}
	}
	return nil
}

// rpc is a method and how its module wants it shown. The options may be nil.
type rpc struct {
	method  protoreflect.MethodDescriptor
	options *autocliv1.RpcCommandOptions
}

// binder gives a command the flags and the action of one RPC.
type binder func(*cobra.Command, rpc) error

// addService fills group with a service's commands and, unless it stays
// empty, adds it to parent.
func addService(parent, group *cobra.Command, service *autocliv1.ServiceCommandDescriptor, bind binder) error {
	rpcs, err := listRPCs(service)
	if err != nil {
		return err
	}
	// Hand-written commands often cover an RPC under another name, so beside
	// them an RPC gets a command only if the module asks for one.
	onlyListed := group.HasSubCommands() && !service.GetEnhanceCustomCommand()
	for _, r := range rpcs {
		cmd := newCommand(r)
		if r.options.GetSkip() || (onlyListed && r.options == nil) || hasCommand(group, cmd.Name()) {
			continue
		}
		if err := bind(cmd, r); err != nil {
			return fmt.Errorf("%s: %w", r.method.FullName(), err)
		}
		group.AddCommand(cmd)
	}
	for _, name := range slices.Sorted(maps.Keys(service.GetSubCommands())) {
		sub := service.GetSubCommands()[name]
		inner := &cobra.Command{Use: name, Short: cmp.Or(sub.GetShort(), "Call "+sub.GetService())}
		if err := addService(group, inner, sub, bind); err != nil {
			return err
		}
	}
	if group.HasSubCommands() {
		parent.AddCommand(group)
	}
	return nil
}

func listRPCs(service *autocliv1.ServiceCommandDescriptor) ([]rpc, error) {
	if service.GetService() == "" {
		return nil, nil
	}
	found, err := gogoproto.HybridResolver.FindDescriptorByName(protoreflect.FullName(service.GetService()))
	if err != nil {
		return nil, fmt.Errorf("service %s: %w", service.GetService(), err)
	}
	descriptor, ok := found.(protoreflect.ServiceDescriptor)
	if !ok {
		return nil, fmt.Errorf("%s is not a service", service.GetService())
	}
	methods := descriptor.Methods()
	rpcs := make([]rpc, methods.Len())
	for i := range rpcs {
		rpcs[i].method = methods.Get(i)
	}
	for _, options := range service.GetRpcCommandOptions() {
		method := methods.ByName(protoreflect.Name(options.GetRpcMethod()))
		if method == nil {
			return nil, fmt.Errorf("service %s has no method %s", service.GetService(), options.GetRpcMethod())
		}
		rpcs[method.Index()].options = options
	}
	return rpcs, nil
}

func newCommand(r rpc) *cobra.Command {
	name := string(r.method.Name())
	return &cobra.Command{
		Use:        cmp.Or(r.options.GetUse(), strcase.ToKebab(name)),
		Short:      cmp.Or(r.options.GetShort(), "Call the "+name+" method"),
		Long:       r.options.GetLong(),
		Example:    r.options.GetExample(),
		Aliases:    r.options.GetAlias(),
		SuggestFor: r.options.GetSuggestFor(),
		Deprecated: r.options.GetDeprecated(),
	}
}

func hasCommand(group *cobra.Command, name string) bool {
	return slices.ContainsFunc(group.Commands(), func(c *cobra.Command) bool {
		return c.Name() == name || c.HasAlias(name)
	})
}

// newMessage returns an empty value of the Go type behind a descriptor.
func newMessage(descriptor protoreflect.MessageDescriptor) (gogoproto.Message, error) {
	if pointer := gogoproto.MessageType(string(descriptor.FullName())); pointer != nil {
		if message, ok := reflect.New(pointer.Elem()).Interface().(gogoproto.Message); ok {
			return message, nil
		}
	}
	return nil, fmt.Errorf("no Go type is registered for %s", descriptor.FullName())
}

func kebab(name protoreflect.Name) string { return strings.ReplaceAll(string(name), "_", "-") }
