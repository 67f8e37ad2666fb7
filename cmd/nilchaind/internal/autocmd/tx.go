package autocmd

import (
	"cmp"
	"encoding/json"
	"errors"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	msgv1 "cosmossdk.io/api/cosmos/msg/v1"

	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/flags"
	clienttx "github.com/cosmos/cosmos-sdk/client/tx"
	sdk "github.com/cosmos/cosmos-sdk/types"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	govcli "github.com/cosmos/cosmos-sdk/x/gov/client/cli"
	govtypes "github.com/cosmos/cosmos-sdk/x/gov/types"
)

const flagExpedited = "expedited"

// txCommand sends one kind of message.
type txCommand struct {
	*request
	signer protoreflect.FieldDescriptor
	// proposal is set if only governance may sign the message, so that the
	// user proposes it instead.
	proposal bool
}

func bindTx(cmd *cobra.Command, r rpc) error {
	signer, err := signerField(r.method.Input())
	if err != nil {
		return err
	}
	t := txCommand{signer: signer, proposal: r.options.GetGovProposal() || signer.Name() == "authority"}
	flags.AddTxFlagsToCmd(cmd)
	if t.proposal {
		govcli.AddGovPropFlagsToCmd(cmd)
		cmd.Flags().Bool(flagExpedited, false, "Hold the shorter vote, which needs a larger deposit and majority")
	}
	t.request, err = bindRequest(cmd, r, signer)
	cmd.RunE = t.run
	return err
}

func signerField(message protoreflect.MessageDescriptor) (protoreflect.FieldDescriptor, error) {
	names, _ := proto.GetExtension(message.Options(), msgv1.E_Signer).([]string)
	if len(names) == 1 {
		field := message.Fields().ByName(protoreflect.Name(names[0]))
		if field != nil && field.Kind() == protoreflect.StringKind && !field.IsList() {
			return field, nil
		}
	}
	return nil, errors.New("a generated command needs a message with one signer")
}

func (t txCommand) run(cmd *cobra.Command, args []string) error {
	ctx, err := client.GetClientTxContext(cmd)
	if err != nil {
		return err
	}
	fields, err := t.read(ctx, args)
	if err != nil {
		return err
	}
	signer := ctx.GetFromAddress()
	if signer.Empty() {
		return errors.New("no signer: pass --from with the name of a key")
	}
	if t.proposal {
		signer = authtypes.NewModuleAddress(govtypes.ModuleName)
	}
	kind := addressKinds[cmp.Or(scalarOf(t.signer), "cosmos.AddressString")]
	if fields[t.signer.Name()], err = json.Marshal(kind(signer)); err != nil {
		return err
	}

	msg, err := t.build(ctx, fields)
	if err == nil && t.proposal {
		msg, err = propose(cmd, ctx, msg)
	}
	if err != nil {
		return err
	}
	return clienttx.GenerateOrBroadcastTxCLI(ctx, cmd.Flags(), msg)
}

func propose(cmd *cobra.Command, ctx client.Context, msg sdk.Msg) (sdk.Msg, error) {
	proposal, err := govcli.ReadGovPropCmdFlags(ctx.GetFromAddress().String(), cmd.Flags())
	if err != nil {
		return nil, err
	}
	if proposal.Title == "" || proposal.Summary == "" {
		return nil, errors.New("a proposal needs --title and --summary")
	}
	if proposal.Expedited, err = cmd.Flags().GetBool(flagExpedited); err != nil {
		return nil, err
	}
	return proposal, proposal.SetMsgs([]sdk.Msg{msg})
}
