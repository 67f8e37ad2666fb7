package nilstore

import (
	autocliv1 "cosmossdk.io/api/cosmos/autocli/v1"

	"github.com/nilchain/nilchain/x/nilstore/internal/wiring"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// AutoCLIOptions describes the commands that are generated from the module's services.
func (AppModule) AutoCLIOptions() *autocliv1.ModuleOptions {
	return &autocliv1.ModuleOptions{Query: queryCommands(), Tx: txCommands()}
}

func queryCommands() *autocliv1.ServiceCommandDescriptor {
	return &autocliv1.ServiceCommandDescriptor{
		Service: types.Query_serviceDesc.ServiceName,
		RpcCommandOptions: []*autocliv1.RpcCommandOptions{
			wiring.Command("Params", "params", "Show the parameters"),
			wiring.Command("Epoch", "epoch", "Show the running epoch"),
			wiring.Command("Quote", "quote SIZE EPOCHS", "Price a deal", "size", "epochs"),
			wiring.Command("Deal", "deal DEAL_ID", "Show a deal", "deal_id"),
			wiring.Command("Deals", "deals", "List deals, optionally by owner or CID"),
			wiring.Command("MDU", "mdu DEAL_ID INDEX", "Show an MDU's roots", "deal_id", "index"),
			wiring.Command("MDUs", "mdus DEAL_ID", "List a deal's MDUs", "deal_id"),
			wiring.Command("Window", "window DEAL_ID INDEX",
				"Show the MDU roots around one, with their path to the CID", "deal_id", "index"),
			wiring.Command("Renewals", "renewals OWNER", "Show an owner's renewal balance", "owner"),
			wiring.Command("Name", "name OWNER LABEL", "Show a name", "owner", "label"),
			wiring.Command("Names", "names OWNER", "List an owner's names", "owner"),
			wiring.Command("NameVersions", "name-versions OWNER",
				"List what an owner's names have pointed at before", "owner"),
			wiring.Command("Folders", "folders OWNER", "List the folders that an owner has recorded", "owner"),
			wiring.Command("Pin", "pin OWNER", "Show a pin, by --label, --cid or both", "owner"),
			wiring.Command("Pins", "pins OWNER", "List an owner's pins", "owner"),
			wiring.Command("PinnedDeals", "pinned-deals PIN_ID", "List the deals that a pin rests on", "pin_id"),
			wiring.Command("DealPins", "deal-pins DEAL_ID", "List the pins that rest on a deal", "deal_id"),
			wiring.Command("Provider", "provider ADDRESS", "Show a provider", "address"),
			wiring.Command("Providers", "providers", "List providers"),
			wiring.Command("Holdings", "holdings ADDRESS", "List all that a provider must keep", "address"),
			wiring.Command("Challenge", "challenge ADDRESS", "Show a provider's open challenge", "address"),
			wiring.Command("Sweep", "sweep ADDRESS", "List the shards that a provider's challenge sweeps", "address"),
			wiring.Command("Reads", "reads OWNER", "Show an owner's reading balance and its keys", "owner"),
			wiring.Command("ReadingKey", "reading-key KEY_ID",
				"Show a reading key, and what it has paid --provider", "key_id"),
			wiring.Command("Demands", "demands ADDRESS",
				"List the demands that a provider has yet to answer", "address"),
			wiring.Command("Repairs", "repairs", "Count the network's suspect slots and stalled deals"),
			wiring.Command("Inclusions", "inclusions CID",
				"List the recorded places of a file inside aggregates", "cid"),
			wiring.Command("VerifyInclusion", "verify-inclusion DEAL_ID PROOF",
				"Check an inclusion proof without recording it", "deal_id", "proof"),
			wiring.Command("History", "history", "Show the progress of archiving"),
			wiring.Command("Segment", "segment INDEX", "Show a history segment and who holds its pieces", "index"),
			wiring.Command("SegmentAt", "segment-at HEIGHT",
				"Show the history segment in which a block starts", "block_height"),
			wiring.Command("Segments", "segments", "List history segments"),
		},
	}
}

func txCommands() *autocliv1.ServiceCommandDescriptor {
	return &autocliv1.ServiceCommandDescriptor{
		Service:              types.Msg_serviceDesc.ServiceName,
		EnhanceCustomCommand: true,
		RpcCommandOptions: []*autocliv1.RpcCommandOptions{
			wiring.Command("RegisterProvider", "register-provider ENDPOINT CAPACITY BOND",
				"Register as a provider", "endpoint", "capacity", "bond"),
			wiring.Command("UpdateProvider", "update-provider", "Change your endpoint, name, domain, capacity or bond"),
			wiring.Command("PauseProvider", "pause-provider", "Stop taking new slots"),
			wiring.Command("ResumeProvider", "resume-provider", "Take slots again after a pause or jail"),
			wiring.Command("Leave", "leave", "Move your slots to other providers, then unbond"),
			wiring.Command("Withdraw", "withdraw", "Withdraw your earnings and any unbonded bond"),
			wiring.Command("FundWorker", "fund-worker WORKER AMOUNT",
				"Pay part of your earnings to your worker's key, for fees", "worker", "amount"),
			wiring.Command("ExtendDeal", "extend-deal DEAL_ID EPOCHS", "Add epochs to your deal", "deal_id", "epochs"),
			wiring.Command("SetRenewal", "set-renewal DEAL_ID EPOCHS",
				"Have the chain renew your deal by that many epochs at a time; 0 stops it", "deal_id", "epochs"),
			wiring.Command("FundRenewals", "fund-renewals AMOUNT",
				"Add to the balance from which your deals are renewed", "amount"),
			wiring.Command("WithdrawRenewals", "withdraw-renewals",
				"Take back your renewal balance, or --amount of it"),
			wiring.Command("FundReads", "fund-reads AMOUNT",
				"Add to the balance from which get pays providers", "amount"),
			wiring.Command("SetReadingKey", "set-reading-key PUBLIC_KEY",
				"Let a key pay from your reading balance, or change its terms", "public_key"),
			wiring.Command("WithdrawReads", "withdraw-reads",
				"End your reading keys, and get the balance and their deposits back 24 epochs later"),
			wiring.Command("RefuseDeal", "refuse-deal DEAL_ID",
				"Hand your slot of a deal over (a running provider does this for what it refuses)", "deal_id"),
			wiring.Command("SetName", "set-name LABEL",
				"Set or remove a name, given its previous state (the name command finds that itself)", "label"),
			wiring.Command("TopUpDeal", "top-up-deal DEAL_ID AMOUNT",
				"Pay for more epochs of any deal", "deal_id", "amount"),
			wiring.Command("ResizeDeal", "resize-deal DEAL_ID N",
				"Widen your deal to N slots, at most 32; providers fill the new ones", "deal_id", "slots"),
			wiring.Command("DemandBlob", "demand-blob DEAL_ID SLOT MDU ROW",
				"Make a slot's provider put one blob on chain", "deal_id", "slot", "mdu", "row"),
			{
				RpcMethod: "ReassignSlots", Use: "reassign-slots DEAL_ID SLOT...",
				Short:          "Have other providers drawn for slots that are not attested (put does this itself)",
				PositionalArgs: dealAndSlots(),
			},
			wiring.Command("CancelDeal", "cancel-deal DEAL_ID",
				"End your deal and be refunded the rest of its term", "deal_id"),
			wiring.Command("RecordInclusion", "record-inclusion DEAL_ID PROOF",
				"Record on chain where files lie in an aggregate", "deal_id", "proof"),
			{
				RpcMethod: "AttestSlot", Use: "attest-slot DEAL_ID SLOT...",
				Short:          "State that you hold a slot (a running provider does this itself)",
				PositionalArgs: dealAndSlots(),
			},
			{
				RpcMethod: "UpdateParams", Use: "update-params-proposal PARAMS",
				Short:          "Propose new parameters, given whole as JSON",
				PositionalArgs: []*autocliv1.PositionalArgDescriptor{{ProtoField: "params"}}, GovProposal: true,
			},
			// The name command, and those that take a CID or a name, send these.
			{RpcMethod: "RenameName", Skip: true},
			{RpcMethod: "PinDeals", Skip: true},
			{RpcMethod: "RenewPin", Skip: true},
			{RpcMethod: "Unpin", Skip: true},
			// These need the data itself.
			{RpcMethod: "CreateDeal", Skip: true},
			{RpcMethod: "CommitMDU", Skip: true},
			{RpcMethod: "RecordFolder", Skip: true},
			{RpcMethod: "SubmitProof", Skip: true},
			{RpcMethod: "AnswerDemand", Skip: true},
			{RpcMethod: "RedeemVouchers", Skip: true},
			{RpcMethod: "VoidDeal", Skip: true},
			{RpcMethod: "SubmitSegment", Skip: true},
		},
	}
}

// dealAndSlots returns the arguments of a command that names some of a deal's slots.
func dealAndSlots() []*autocliv1.PositionalArgDescriptor {
	return []*autocliv1.PositionalArgDescriptor{{ProtoField: "deal_id"}, {ProtoField: "slots", Varargs: true}}
}
