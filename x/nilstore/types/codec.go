package types

import (
	"github.com/cosmos/cosmos-sdk/codec"
	codectypes "github.com/cosmos/cosmos-sdk/codec/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/msgservice"

	"github.com/nilchain/nilchain/x/nilstore/internal/wiring"
)

func messages() []sdk.Msg {
	return []sdk.Msg{
		&MsgRegisterProvider{}, &MsgUpdateProvider{}, &MsgPauseProvider{}, &MsgResumeProvider{}, &MsgLeave{},
		&MsgWithdraw{},
		&MsgCreateDeal{}, &MsgCommitMDU{}, &MsgExtendDeal{}, &MsgTopUpDeal{}, &MsgCancelDeal{},
		&MsgAttestSlot{}, &MsgSubmitProof{}, &MsgUpdateParams{},
		&MsgRecordInclusion{}, &MsgVoidDeal{}, &MsgSubmitSegment{}, &MsgFundWorker{},
		&MsgResizeDeal{}, &MsgReassignSlots{}, &MsgDemandBlob{}, &MsgAnswerDemand{},
		&MsgSetRenewal{}, &MsgFundRenewals{}, &MsgWithdrawRenewals{}, &MsgSetName{}, &MsgRecordFolder{},
		&MsgRenameName{}, &MsgPinDeals{}, &MsgRenewPin{}, &MsgUnpin{},
		&MsgRefuseDeal{}, &MsgFundReads{}, &MsgSetReadingKey{}, &MsgWithdrawReads{}, &MsgRedeemVouchers{},
	}
}

// RegisterInterfaces makes the module's messages known to a registry.
func RegisterInterfaces(registry codectypes.InterfaceRegistry) {
	registry.RegisterImplementations((*sdk.Msg)(nil), messages()...)
	msgservice.RegisterMsgServiceDesc(registry, &_Msg_serviceDesc)
}

// RegisterLegacyAminoCodec registers the messages under the names in their amino.name options.
func RegisterLegacyAminoCodec(cdc *codec.LegacyAmino) {
	wiring.RegisterAmino(cdc, ModuleName, messages())
}

// ProviderWorkerMessages lists the type URLs that a provider grants to the key of its running
// worker. None of them can move the provider's own funds or change its terms.
func ProviderWorkerMessages() []string {
	return []string{
		sdk.MsgTypeURL(&MsgAttestSlot{}), sdk.MsgTypeURL(&MsgSubmitProof{}), sdk.MsgTypeURL(&MsgAnswerDemand{}),
		sdk.MsgTypeURL(&MsgRefuseDeal{}),
	}
}

// ArchiverMessages lists the type URLs that a validator grants to the key of its archiver.
func ArchiverMessages() []string { return []string{sdk.MsgTypeURL(&MsgSubmitSegment{})} }
