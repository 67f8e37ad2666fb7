package keeper_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

func TestNamesAreSetByCompareAndSwap(t *testing.T) {
	n := newNetwork(t, 12, nil)
	owner, one, two := n.owner.String(), zeros(1).cid.String(), zeros(2).cid.String()
	set := func(label, cid string, sequence uint64, previous string) *types.MsgSetName {
		return &types.MsgSetName{Owner: owner, Label: label, Cid: cid, PreviousSequence: sequence, PreviousCid: previous}
	}
	for _, label := range []string{"", "a/b", "..", "-x", "caf\u00e9", "\u212a", "a\x00", one, strings.Repeat("a", types.MaxLabelBytes+1)} {
		n.refuse(set(label, one, 0, ""), types.ErrInvalid, "label")
	}
	n.refuse(set("site", zeros(1).cid.V1(), 0, ""), types.ErrInvalid, "")
	n.refuse(set("site", "", 0, ""), types.ErrNameChanged, "no name")
	before := n.balance(owner)
	n.mustSend(set(" Site ", one, 0, ""))
	require.Equal(t, before-deposit, n.balance(owner))
	n.mustSend(&types.MsgSetName{Owner: n.user.String(), Label: "site", Cid: two})

	n.refuse(set("site", two, 0, ""), types.ErrNameChanged, "at sequence 1")
	n.refuse(set("site", two, 1, two), types.ErrNameChanged, "is now "+one)
	n.mustSend(set("site", two, 1, one))
	n.reload(n.export())
	name := must(n.queries().Name(n.Context(), &types.QueryNameRequest{Owner: owner, Label: "SITE"})).Name
	require.Equal(t, []types.Name{name}, must(n.queries().Names(n.Context(), &types.QueryNamesRequest{Owner: owner})).Names)
	require.Equal(t, two, name.Cid)
	n.audit()

	n.mustSend(set("site", "", 2, two))
	require.Equal(t, before, n.balance(owner))
	n.refuse(set("site", one, 2, two), types.ErrNameChanged, "no name")
	n.audit()
}

func TestFolderRecordLastsAsLongAsItsDeal(t *testing.T) {
	n := newNetwork(t, 12, nil)
	owner, cid, part, home := n.owner.String(), zeros(9).cid.String(), n.store(zeros(1), 50), n.store(zeros(2), 2)
	record := func(parts ...types.DealID) *types.MsgRecordFolder {
		return &types.MsgRecordFolder{Owner: owner, DealId: home, Cid: cid, Parts: parts}
	}
	n.refuse(record(part, part), types.ErrInvalid, "once each")
	n.refuse(record(home), types.ErrInvalid, "once each")
	n.refuse(record(99), types.ErrUnauthorized, "no deal 99")
	n.refuse(record(make([]types.DealID, types.MaxFolderParts+1)...), types.ErrInvalid, "at most")
	n.refuse(&types.MsgRecordFolder{Owner: n.user.String(), DealId: home, Cid: cid}, types.ErrUnauthorized, "belongs to")
	n.mustSend(record(part))
	n.mustSend(&types.MsgSetName{Owner: owner, Label: "site", Cid: cid})
	n.reload(n.export())
	holder := func() string {
		return must(n.queries().Name(n.Context(), &types.QueryNameRequest{Owner: owner, Label: "site"})).Holder
	}
	folders := func() []types.Folder {
		return must(n.queries().Folders(n.Context(), &types.QueryFoldersRequest{Owner: owner})).Folders
	}
	require.Equal(t, zeros(2).cid.String(), holder())
	require.Equal(t, []types.DealID{part}, folders()[0].Parts)

	for name, spoil := range map[string]func(*types.GenesisState){
		"label":    func(g *types.GenesisState) { g.Names[0].Label = "Site" },
		"twice":    func(g *types.GenesisState) { g.Names = append(g.Names, g.Names[0]) },
		"no deal":  func(g *types.GenesisState) { g.Folders[0].DealId = 77 },
		"stranger": func(g *types.GenesisState) { g.Folders[0].Owner = n.user.String() },
		"renewal":  func(g *types.GenesisState) { g.Deals[0].Renewal = &types.Renewal{Epochs: 1} },
		"balance":  func(g *types.GenesisState) { g.RenewalBalances = []types.RenewalBalance{{Owner: owner}} },
	} {
		g := n.export()
		spoil(g)
		require.ErrorIs(t, g.Validate(), types.ErrInvalid, name)
	}
	n.liveUntil(func() bool { return len(folders()) == 0 })
	require.Empty(t, holder())
	n.audit()
}
