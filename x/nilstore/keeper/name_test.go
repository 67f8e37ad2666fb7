package keeper_test

import (
	"fmt"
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
	require.Len(t, must(n.queries().Names(n.Context(), &types.QueryNamesRequest{})).Names, 2, "those of all owners")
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

func TestNameVersionsLastAsLongAsTheirDeals(t *testing.T) {
	n := newNetwork(t, 12, nil)
	owner, short, long := n.owner.String(), n.store(zeros(1), 2), n.store(zeros(2), 50)
	one, two, three := zeros(1).cid.String(), zeros(2).cid.String(), zeros(3).cid.String()
	point := func(label, cid string) {
		msg := &types.MsgSetName{Owner: owner, Label: label, Cid: cid}
		if found, err := n.queries().Name(n.Context(), &types.QueryNameRequest{Owner: owner, Label: label}); err == nil {
			msg.PreviousSequence, msg.PreviousCid = found.Name.Sequence, found.Name.Cid
		}
		n.mustSend(msg)
	}
	versions := func() []types.NameVersion {
		return must(n.queries().NameVersions(n.Context(), &types.QueryNameVersionsRequest{Owner: owner})).Versions
	}
	point("work", one)
	point("work", one)
	require.Empty(t, versions())
	point("work", two)
	n.mustSend(&types.MsgRenameName{Owner: owner, Label: "work", NewLabel: "job"})
	point("job", three)
	point("job", "")
	kept := versions()
	require.Len(t, kept, 2, "what the owner has no deal of is not remembered")
	require.Equal(t, []any{short, "work", one, long, "job", two},
		[]any{kept[0].DealId, kept[0].Label, kept[0].Cid, kept[1].DealId, kept[1].Label, kept[1].Cid})
	require.Equal(t, kept[0].Lineage, kept[1].Lineage)
	require.Equal(t, kept[0].Until, kept[1].Since)
	require.Positive(t, kept[0].Since)

	n.reload(n.export())
	require.Equal(t, kept, versions())
	for name, spoil := range map[string]func(*types.GenesisState){
		"twice":    func(g *types.GenesisState) { g.NameVersions = append(g.NameVersions, g.NameVersions[0]) },
		"no deal":  func(g *types.GenesisState) { g.NameVersions[0].DealId = 77 },
		"stranger": func(g *types.GenesisState) { g.NameVersions[0].Owner = n.user.String() },
		"label":    func(g *types.GenesisState) { g.NameVersions[0].Label = "Work" },
		"CID":      func(g *types.GenesisState) { g.NameVersions[0].Cid = "x" },
		"lineage":  func(g *types.GenesisState) { g.NameVersions[0].Lineage = "" },
	} {
		g := n.export()
		spoil(g)
		require.ErrorIs(t, g.Validate(), types.ErrInvalid, name)
	}

	// One deposit does not pay for records without end.
	for i := range types.MaxVersionsPerDeal + 2 {
		point(fmt.Sprint("n", i), two)
		point(fmt.Sprint("n", i), "")
	}
	require.Len(t, versions(), 1+types.MaxVersionsPerDeal)
	n.liveUntil(func() bool { return versions()[0].DealId == long })
	require.Len(t, versions(), types.MaxVersionsPerDeal)
	n.audit()
}
