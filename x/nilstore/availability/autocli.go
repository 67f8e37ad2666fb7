package availability

import (
	autocliv1 "cosmossdk.io/api/cosmos/autocli/v1"

	"github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/internal/wiring"
)

// AutoCLIOptions describes the commands that are generated from the module's services.
func (AppModule) AutoCLIOptions() *autocliv1.ModuleOptions {
	proposal := wiring.Command("UpdateParams", "update-params-proposal PARAMS",
		"Propose new parameters, given whole as JSON", "params")
	proposal.GovProposal = true
	return &autocliv1.ModuleOptions{
		Query: &autocliv1.ServiceCommandDescriptor{
			Service: types.Query_serviceDesc.ServiceName,
			RpcCommandOptions: []*autocliv1.RpcCommandOptions{
				wiring.Command("Params", "params", "Show the parameters"),
				wiring.Command("Set", "set", "Show the current validator set, or that with --id"),
				wiring.Command("Candidate", "candidate ID", "Show a candidate", "id"),
				wiring.Command("Candidates", "candidates", "List candidates, optionally by erasure root"),
				wiring.Command("Worker", "worker ADDRESS", "Show a validator's worker and earnings", "validator"),
				wiring.Command("Workers", "workers", "List workers"),
				wiring.Command("Challenges", "challenges", "List open challenges"),
				wiring.Command("Duties", "duties ADDRESS", "Show what a validator's worker has to act on", "validator"),
			},
		},
		Tx: &autocliv1.ServiceCommandDescriptor{
			Service: types.Msg_serviceDesc.ServiceName,
			RpcCommandOptions: []*autocliv1.RpcCommandOptions{
				wiring.Command("Register", "register ENDPOINT KEY",
					"Set your worker's endpoint and key (da init does this itself)", "endpoint", "key"),
				wiring.Command("Challenge", "challenge CANDIDATE_ID VALIDATOR",
					"Post a bond and ask an attester for one share", "candidate", "validator"),
				wiring.Command("Withdraw", "withdraw", "Withdraw your validator's fees"),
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
