package nilstore

import (
	autocliv1 "cosmossdk.io/api/cosmos/autocli/v1"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// AutoCLIOptions describes the commands that are generated from the module's services.
func (AppModule) AutoCLIOptions() *autocliv1.ModuleOptions {
	return &autocliv1.ModuleOptions{
		Query: &autocliv1.ServiceCommandDescriptor{
			Service: types.Query_serviceDesc.ServiceName,
			RpcCommandOptions: []*autocliv1.RpcCommandOptions{
				command("Params", "params", "Show the parameters"),
				command("Epoch", "epoch", "Show the running epoch"),
				command("Quote", "quote SIZE EPOCHS", "Price a deal", "size", "epochs"),
				command("Deal", "deal DEAL_ID", "Show a deal", "deal_id"),
				command("Deals", "deals", "List deals, optionally by owner or CID"),
				command("MDU", "mdu DEAL_ID INDEX", "Show an MDU's roots", "deal_id", "index"),
				command("MDUs", "mdus DEAL_ID", "List a deal's MDUs", "deal_id"),
				command("Provider", "provider ADDRESS", "Show a provider", "address"),
				command("Providers", "providers", "List providers"),
				command("Holdings", "holdings ADDRESS", "List all that a provider must keep", "address"),
				command("Challenge", "challenge ADDRESS", "Show a provider's open challenge", "address"),
				command("Inclusions", "inclusions CID", "List the recorded places of a file inside aggregates", "cid"),
				command("VerifyInclusion", "verify-inclusion DEAL_ID PROOF", "Check an inclusion proof without recording it", "deal_id", "proof"),
				command("History", "history", "Show the progress of archiving"),
				command("Segment", "segment INDEX", "Show a history segment and who holds its pieces", "index"),
				command("SegmentAt", "segment-at HEIGHT", "Show the history segment in which a block starts", "block_height"),
				command("Segments", "segments", "List history segments"),
			},
		},
		Tx: &autocliv1.ServiceCommandDescriptor{
			Service:              types.Msg_serviceDesc.ServiceName,
			EnhanceCustomCommand: true,
			RpcCommandOptions: []*autocliv1.RpcCommandOptions{
				command("RegisterProvider", "register-provider ENDPOINT CAPACITY BOND", "Register as a provider", "endpoint", "capacity", "bond"),
				command("UpdateProvider", "update-provider", "Change your endpoint, name, capacity or bond"),
				command("PauseProvider", "pause-provider", "Stop taking new slots"),
				command("ResumeProvider", "resume-provider", "Take slots again after a pause or jail"),
				command("Leave", "leave", "Move your slots to other providers, then unbond"),
				command("Withdraw", "withdraw", "Withdraw your earnings and any unbonded bond"),
				command("ExtendDeal", "extend-deal DEAL_ID EPOCHS", "Add epochs to your deal", "deal_id", "epochs"),
				command("TopUpDeal", "top-up-deal DEAL_ID AMOUNT", "Pay for more epochs of any deal", "deal_id", "amount"),
				command("CancelDeal", "cancel-deal DEAL_ID", "End your deal and be refunded the rest of its term", "deal_id"),
				command("RecordInclusion", "record-inclusion DEAL_ID PROOF", "Record on chain where files lie in an aggregate", "deal_id", "proof"),
				{
					RpcMethod: "AttestSlot", Use: "attest-slot DEAL_ID SLOT...", Short: "State that you hold a slot (a running provider does this itself)",
					PositionalArgs: []*autocliv1.PositionalArgDescriptor{{ProtoField: "deal_id"}, {ProtoField: "slots", Varargs: true}},
				},
				{
					RpcMethod: "UpdateParams", Use: "update-params-proposal PARAMS", Short: "Propose new parameters, given whole as JSON",
					PositionalArgs: []*autocliv1.PositionalArgDescriptor{{ProtoField: "params"}}, GovProposal: true,
				},
				// These need the data itself.
				{RpcMethod: "CreateDeal", Skip: true},
				{RpcMethod: "CommitMDU", Skip: true},
				{RpcMethod: "SubmitProof", Skip: true},
				{RpcMethod: "VoidDeal", Skip: true},
				{RpcMethod: "SubmitSegment", Skip: true},
			},
		},
	}
}

func command(method, use, short string, arguments ...string) *autocliv1.RpcCommandOptions {
	options := &autocliv1.RpcCommandOptions{RpcMethod: method, Use: use, Short: short}
	for _, field := range arguments {
		options.PositionalArgs = append(options.PositionalArgs, &autocliv1.PositionalArgDescriptor{ProtoField: field})
	}
	return options
}
