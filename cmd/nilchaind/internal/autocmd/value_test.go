package autocmd

import (
	"testing"

	gogoproto "github.com/cosmos/gogoproto/proto"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/cosmos/cosmos-sdk/client"
)

func TestParseField(t *testing.T) {
	const (
		status = "cosmos.gov.v1.QueryProposalsRequest.proposal_status"
		coins  = "cosmos.bank.v1beta1.MsgSend.amount"
		secret = "nilchain.nilstore.v1.MsgSubmitProof.secret"
		slots  = "nilchain.nilstore.v1.MsgAttestSlot.slots"
		period = "cosmos.gov.v1.Params.voting_period"
		expiry = "cosmos.authz.v1beta1.Grant.expiration"
	)
	for _, c := range []struct{ field, text, want, wantErr string }{
		{status, "voting-period", `"PROPOSAL_STATUS_VOTING_PERIOD"`, ""},
		{status, "PROPOSAL_STATUS_PASSED", `"PROPOSAL_STATUS_PASSED"`, ""},
		{status, "period", "", "not one of unspecified, deposit-period, voting-period"},
		{coins, "2unil, 1abc", `[{"denom":"abc","amount":"1"},{"denom":"unil","amount":"2"}]`, ""},
		{coins, "1unil,2unil", "", "duplicate"},
		{coins, "100", "", "not a whole amount"},
		{secret, " 0xFF00 ", `"/wA="`, ""},
		{secret, "abc", "", "odd length"},
		{slots, "010", `[10]`, ""},
		{slots, "4294967296", "", "from 0 to 2^32-1"},
		{slots, "-1", "", "from 0 to 2^32-1"},
		{period, "2d", `"172800.000000000s"`, ""},
		{period, "1500ms", `"1.500000000s"`, ""},
		{expiry, "2030-01-01T01:00:00+01:00", `"2030-01-01T00:00:00Z"`, ""},
		{expiry, "01/02/2030", "", "not a time"},
		{"cosmos.gov.v1.Params.burn_vote_veto", "yes", "", "neither true nor false"},
	} {
		found, err := gogoproto.HybridResolver.FindDescriptorByName(protoreflect.FullName(c.field))
		require.NoError(t, err)
		got, err := parseField(client.Context{}, found.(protoreflect.FieldDescriptor), []string{c.text})
		if c.wantErr != "" {
			require.ErrorContains(t, err, c.wantErr, c.text)
			continue
		}
		require.NoError(t, err, c.text)
		require.JSONEq(t, c.want, string(got), c.text)
	}
}
