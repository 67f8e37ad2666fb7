package successor

import (
	"context"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/cosmos/cosmos-sdk/crypto/keys/secp256k1"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/offchain/provider/internal/chainview"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const mdus = 100

// deals shows every deal with a slot that "peer" holds, and two that "heir" and "other" are taking over.
type deals struct{}

func (deals) KnownHeight(context.Context) int64 { return 1 }

func (deals) Deal(context.Context, types.DealID, int64) (*chainview.Deal, error) {
	return &chainview.Deal{Deal: types.Deal{Mdus: mdus, Slots: []types.Slot{
		{Provider: "peer", Attested: true},
		{Provider: "gone", Attested: true, Successor: "heir"},
		{Provider: "lost", Attested: true, Successor: "other"},
	}}}, nil
}

func TestPassIsGoodForOneSuccessorPeerAndDealAndOnlyOnce(t *testing.T) {
	key, stranger := secp256k1.GenPrivKeyFromSecret([]byte{1}), secp256k1.GenPrivKeyFromSecret([]byte{2})
	desk := NewDesk("chain", "peer", deals{}, func(_ context.Context, address, _ string) (bool, error) {
		return address == sdk.AccAddress(key.PubKey().Address()).String(), nil
	})
	good := Passes(key, "chain", "heir", 1)("peer")
	for name, pass := range map[string]string{
		"another chain":          Passes(key, "fork", "heir", 1)("peer"),
		"another deal":           Passes(key, "chain", "heir", 2)("peer"),
		"another peer":           Passes(key, "chain", "heir", 1)("gone"),
		"another successor":      "other" + good[len("heir"):],
		"a key without a grant":  Passes(stranger, "chain", "heir", 1)("peer"),
		"a holder that is sound": Passes(key, "chain", "gone", 1)("peer"),
		"no address":             Passes(key, "chain", "", 1)("peer"),
		"cut short":              good[:len(good)-4],
		"no proof":               "heir",
	} {
		require.Nil(t, desk.Admit(t.Context(), pass, 1, 1), name)
	}

	const allowed = (mdus + mdus/sparePart + spareShards) * mdu.Rows
	refund := desk.Admit(t.Context(), good, 1, allowed)
	require.NotNil(t, refund)
	require.Nil(t, desk.Admit(t.Context(), good, 1, 1))
	refund()
	require.Nil(t, desk.Admit(t.Context(), "heir.", 1, 1), "a good pass vouches for no other")
	require.NotNil(t, desk.Admit(t.Context(), good, 1, allowed))
}
