package availability

import (
	autocliv1 "cosmossdk.io/api/cosmos/autocli/v1"

	"github.com/nilchain/nilchain/x/nilstore/availability/types"
)

// AutoCLIOptions describes the commands that are generated from the module's services.
func (AppModule) AutoCLIOptions() *autocliv1.ModuleOptions {
	proposal := command("UpdateParams", "update-params-proposal PARAMS", "Propose new parameters, given whole as JSON", "params")
	proposal.GovProposal = true
	return &autocliv1.ModuleOptions{
		Query: &autocliv1.ServiceCommandDescriptor{
			Service: types.Query_serviceDesc.ServiceName,
			RpcCommandOptions: []*autocliv1.RpcCommandOptions{
				command("Params", "params", "Show the parameters"),
				command("Set", "set", "Show the current validator set, or that with --id"),
				command("Candidate", "candidate ID", "Show a candidate", "id"),
				command("Candidates", "candidates", "List candidates, optionally by erasure root"),
				command("Worker", "worker ADDRESS", "Show a validator's worker and earnings", "validator"),
				command("Workers", "workers", "List workers"),
				command("Challenges", "challenges", "List open challenges"),
				command("Duties", "duties ADDRESS", "Show what a validator's worker has to act on", "validator"),
			},
		},
		Tx: &autocliv1.ServiceCommandDescriptor{
			Service: types.Msg_serviceDesc.ServiceName,
			RpcCommandOptions: []*autocliv1.RpcCommandOptions{
				command("Register", "register ENDPOINT KEY", "Set your worker's endpoint and key (da init does this itself)", "endpoint", "key"),
				command("Challenge", "challenge CANDIDATE_ID VALIDATOR", "Post a bond and ask an attester for one share", "candidate", "validator"),
				command("Withdraw", "withdraw", "Withdraw your validator's fees"),
				proposal,
				// These need the data itself.
				{RpcMethod: "Submit", Skip: true},
				{RpcMethod: "Attest", Skip: true},
				{RpcMethod: "Claim", Skip: true},
				{RpcMethod: "Answer", Skip: true},
				{RpcMethod: "ProveFraud", Skip: true},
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
