package autocmd

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"

	gogoproto "github.com/cosmos/gogoproto/proto"
	"github.com/spf13/cobra"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/cosmos/cosmos-sdk/client"
)

// object is a message in its JSON form, by field name.
type object map[protoreflect.Name]json.RawMessage

// request knows where on the command line each field of a message comes from.
type request struct {
	descriptor protoreflect.MessageDescriptor
	positional []protoreflect.FieldDescriptor
	varargs    bool // the last positional field takes all remaining arguments
	flags      []fieldFlag
}

type fieldFlag struct {
	field protoreflect.FieldDescriptor
	value *texts
}

// texts is a flag that collects what the user typed, to be parsed once the
// keyring is at hand.
type texts struct {
	given    []string
	fallback string
	kind     string
}

func (t *texts) Set(text string) error { t.given = append(t.given, text); return nil }
func (t *texts) String() string        { return t.fallback }
func (t *texts) Type() string          { return t.kind }

// bindRequest gives cmd an argument or a flag for each field of the RPC's
// request, but for the field that the caller fills itself, which may be nil.
func bindRequest(cmd *cobra.Command, r rpc, filled protoreflect.FieldDescriptor) (*request, error) {
	req := &request{descriptor: r.method.Input()}
	fields := req.descriptor.Fields()

	required := 0
	for _, arg := range r.options.GetPositionalArgs() {
		field := fields.ByName(protoreflect.Name(arg.GetProtoField()))
		if field == nil {
			return nil, fmt.Errorf("no field %s", arg.GetProtoField())
		}
		if field == filled {
			return nil, fmt.Errorf("%s cannot be an argument", field.Name())
		}
		req.positional, req.varargs = append(req.positional, field), arg.GetVarargs()
		// An empty list of filters means "all"; an empty amount means nothing.
		if !arg.GetOptional() && (!arg.GetVarargs() || field.Message() != nil) {
			required++
		}
	}
	switch {
	case req.varargs:
		cmd.Args = cobra.MinimumNArgs(required)
	case required == len(req.positional):
		cmd.Args = cobra.ExactArgs(required)
	default:
		cmd.Args = cobra.RangeArgs(required, len(req.positional))
	}

	for i := range fields.Len() {
		if field := fields.Get(i); field != filled && !slices.Contains(req.positional, field) {
			req.addFlag(cmd, r, field)
		}
	}
	return req, nil
}

func (req *request) addFlag(cmd *cobra.Command, r rpc, field protoreflect.FieldDescriptor) {
	options := r.options.GetFlagOptions()[string(field.Name())]
	name := cmp.Or(options.GetName(), kebab(field.Name()))
	if cmd.Flags().Lookup(name) != nil {
		name = "field-" + name
	}
	syntax := syntaxOf(field)
	value := &texts{kind: syntax.name, fallback: options.GetDefaultValue()}
	flag := cmd.Flags().VarPF(value, name, options.GetShorthand(), cmp.Or(options.GetUsage(), syntax.hint))
	flag.Hidden, flag.Deprecated = options.GetHidden(), options.GetDeprecated()
	if field.Kind() == protoreflect.BoolKind {
		flag.NoOptDefVal = "true"
	}
	req.flags = append(req.flags, fieldFlag{field, value})
}

// read parses the command line.
func (req *request) read(ctx client.Context, args []string) (object, error) {
	fields := make(object)
	set := func(field protoreflect.FieldDescriptor, texts []string) (err error) {
		if fields[field.Name()], err = parseField(ctx, field, texts); err != nil {
			return fmt.Errorf("%s: %w", kebab(field.Name()), err)
		}
		return nil
	}
	for i, field := range req.positional[:min(len(args), len(req.positional))] {
		texts := args[i : i+1]
		if req.varargs && i == len(req.positional)-1 {
			texts = args[i:]
		}
		if err := set(field, texts); err != nil {
			return nil, err
		}
	}
	for _, flag := range req.flags {
		texts := flag.value.given
		if len(texts) == 0 {
			if flag.value.fallback == "" {
				continue
			}
			texts = []string{flag.value.fallback}
		}
		if err := set(flag.field, texts); err != nil {
			return nil, err
		}
	}
	return fields, nil
}

// build turns the fields into the request's Go type.
func (req *request) build(ctx client.Context, fields object) (gogoproto.Message, error) {
	message, err := newMessage(req.descriptor)
	if err != nil {
		return nil, err
	}
	encoded, err := json.Marshal(fields)
	if err != nil {
		return nil, err
	}
	if err := ctx.Codec.UnmarshalJSON(encoded, message); err != nil {
		return nil, fmt.Errorf("invalid %s: %w", req.descriptor.Name(), err)
	}
	return message, nil
}
