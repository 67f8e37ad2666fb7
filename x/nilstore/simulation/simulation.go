// Package simulation lets the SDK's simulator send every message of x/nilstore and of its
// availability module, with real commitments and proofs. It is not part of the node.
package simulation

import (
	"errors"
	"math/rand"
	"slices"
	"strings"

	"github.com/cosmos/gogoproto/proto"

	errorsmod "cosmossdk.io/errors"

	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/client"
	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
	"github.com/cosmos/cosmos-sdk/types/module"
	simtypes "github.com/cosmos/cosmos-sdk/types/simulation"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	govtypes "github.com/cosmos/cosmos-sdk/x/gov/types"
	sdksim "github.com/cosmos/cosmos-sdk/x/simulation"

	availabilitykeeper "github.com/nilchain/nilchain/x/nilstore/availability/keeper"
	datypes "github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/keeper"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// Keepers are those of the application that is simulated.
type Keepers struct {
	Accounts     sdksim.AccountKeeper
	Bank         sdksim.BankKeeper
	Nilstore     keeper.Keeper
	Availability availabilitykeeper.Keeper
}

// Modules returns the overrides for module.NewSimulationManagerFromAppModules.
func Modules(k Keepers) map[string]module.AppModuleSimulation {
	return map[string]module.AppModuleSimulation{
		types.ModuleName: simulated{
			k, types.ModuleName, slices.Concat(storageOperations, nameOperations, readingOperations),
			storageGenesis, storageProposal,
		},
		datypes.ModuleName: simulated{
			k, datypes.ModuleName, availabilityOperations, availabilityGenesis, availabilityProposal,
		},
	}
}

// operation makes the messages of one type that suit the state, if any.
type operation struct {
	weight int
	kind   sdk.Msg
	// mayFail is set for a guess, which the module is free to refuse. It must accept any other.
	mayFail bool
	make    func(*world) []sdk.Msg
}

type simulated struct {
	keepers    Keepers
	name       string
	operations []operation
	genesis    func(*rand.Rand) proto.Message
	proposal   func(w *world, authority string) sdk.Msg
}

func (m simulated) GenerateGenesisState(state *module.SimulationState) {
	state.GenState[m.name] = state.Cdc.MustMarshalJSON(m.genesis(state.Rand))
}

// RegisterStoreDecoder adds none: differences between stores are shown in hexadecimal.
func (simulated) RegisterStoreDecoder(simtypes.StoreDecoderRegistry) {}

// ProposalMsgs gives governance a change of parameters to vote on.
func (m simulated) ProposalMsgs(module.SimulationState) []simtypes.WeightedProposalMsg {
	return []simtypes.WeightedProposalMsg{sdksim.NewWeightedProposalMsg("op_weight_"+m.name+"_params", 100,
		func(r *rand.Rand, ctx sdk.Context, accounts []simtypes.Account) sdk.Msg {
			return m.proposal(newWorld(m.keepers, r, ctx, accounts),
				authtypes.NewModuleAddress(govtypes.ModuleName).String())
		})}
}

func (m simulated) WeightedOperations(state module.SimulationState) (weighted []simtypes.WeightedOperation) {
	for _, op := range m.operations {
		weighted = append(weighted, sdksim.NewWeightedOperation(op.weight,
			func(
				r *rand.Rand, app *baseapp.BaseApp, ctx sdk.Context, accounts []simtypes.Account, _ string,
			) (simtypes.OperationMsg, []simtypes.FutureOperation, error) {
				w := newWorld(m.keepers, r, ctx, accounts)
				outcome := simtypes.NoOpMsg(m.name, sdk.MsgTypeURL(op.kind), "nothing to send")
				for _, msg := range op.make(w) {
					if sent, err := w.send(app, state.TxConfig, msg, op.mayFail); err != nil {
						return outcome, nil, err
					} else if sent {
						outcome = simtypes.NewOperationMsg(msg, true, "")
					}
				}
				return outcome, nil, nil
			}))
	}
	return weighted
}

// world is the state as one operation sees it.
type world struct {
	*rand.Rand
	keepers      Keepers
	ctx          sdk.Context
	accounts     []simtypes.Account
	storage      types.QueryServer
	availability datypes.QueryServer
}

func newWorld(k Keepers, r *rand.Rand, ctx sdk.Context, accounts []simtypes.Account) *world {
	return &world{
		r, k, ctx, accounts, keeper.NewQueryServer(k.Nilstore), availabilitykeeper.NewQueryServer(k.Availability),
	}
}

func (w *world) anyone() string { return pick(w, w.accounts).Address.String() }

func (w *world) account(address string) simtypes.Account {
	account, _ := simtypes.FindAccount(w.accounts, sdk.MustAccAddressFromBech32(address))
	return account
}

// pick returns the zero value for an empty list.
func pick[T any](w *world, list []T) (one T) {
	if len(list) == 0 {
		return one
	}
	return list[w.Intn(len(list))]
}

// must is for steps that only a fault in the module can fail. The simulator reports the panic.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// send tries a message on a branch of the state, and then delivers it in a signed transaction.
func (w *world) send(app *baseapp.BaseApp, config client.TxConfig, msg sdk.Msg, mayFail bool) (sent bool, _ error) {
	branch, _ := w.ctx.CacheContext()
	if _, err := app.MsgServiceRouter().Handler(msg)(branch, msg); err != nil {
		codespace, _, _ := errorsmod.ABCIInfo(err, false)
		if errors.Is(err, sdkerrors.ErrInsufficientFunds) && strings.Contains(err.Error(), "cannot pay") ||
			mayFail && (codespace == types.ModuleName || codespace == datypes.ModuleName) {
			return false, nil
		}
		return false, err
	}
	builder := config.NewTxBuilder()
	if err := builder.SetMsgs(msg); err != nil {
		return false, err
	}
	signer := w.account(sdk.AccAddress(must(builder.GetTx().GetSigners())[0]).String())
	// The SDK's random fees would soon drain the providers.
	var fee sdk.Coins
	amount := w.Int63n(1000)
	if w.keepers.Bank.SpendableCoins(branch, signer.Address).AmountOf(types.Denom).GT(unil(amount).Amount) &&
		w.keepers.Bank.SpendableCoins(w.ctx, signer.Address).AmountOf(types.Denom).GT(unil(amount).Amount) {
		fee = sdk.NewCoins(unil(amount))
	}
	_, _, err := sdksim.GenAndDeliverTx(sdksim.OperationInput{
		R: w.Rand, App: app, TxGen: config, Msg: msg, Context: w.ctx,
		SimAccount: signer, AccountKeeper: w.keepers.Accounts,
	}, fee)
	return err == nil, err
}

func unil(amount int64) sdk.Coin { return sdk.NewInt64Coin(types.Denom, amount) }

func one(msg sdk.Msg) []sdk.Msg { return []sdk.Msg{msg} }
