package payer_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/enrolment"
	"github.com/nilchain/nilchain/offchain/internal/payer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// TestPayingWorkers has one network for all that needs one.
func TestPayingWorkers(t *testing.T) {
	n := newNetwork(t)
	tests := workerTests(n)
	for name, test := range map[string]func(*rig){
		"an idle worker keeps the price of its next deal":      idleWorker,
		"renewals leave the money of acknowledged data":        acknowledgedData,
		"acknowledged data takes from the renewal balance":     strandedMoney,
		"a compaction that is too dear blocks nothing":         dearCompaction,
		"a deal left pending is resumed":                       resumedDeal,
		"only its own pending deals are cancelled":             cancelledDeal,
		"giving a deal up ends nothing that other pins keep":   sharedDeal,
		"a deal that may have been cancelled is not used":      doubtfulCancel,
		"a node that is behind is not believed":                laggingNode,
		"a crash before the order takes nothing of the budget": lostOrder,
		"an operator pays for deals, and keeps its renewals":   operatorsMoney,
	} {
		tests[name] = func(t *testing.T) { test(newRig(t, n)) }
	}
	together(t, tests)
}

// rig is a payer alone, whose calls to the chain a test can spoil.
type rig struct {
	*account
	*payer.Payer
	config payer.Config
	link   *faultyLink
}

type faultyLink struct {
	payer.Link
	// onPut, if set, replaces Put, and onCancel Cancel.
	onPut    func(context.Context, io.ReaderAt, client.PutOptions) (*client.Stored, error)
	onCancel func(types.Deal) error
}

func (l *faultyLink) Put(ctx context.Context, data io.ReaderAt, options client.PutOptions) (*client.Stored, error) {
	if l.onPut != nil {
		return l.onPut(ctx, data, options)
	}
	return l.Link.Put(ctx, data, options)
}

func (l *faultyLink) Cancel(ctx context.Context, deal types.Deal) error {
	if l.onCancel != nil {
		return l.onCancel(deal)
	}
	return l.Link.Cancel(ctx, deal)
}

func newRig(t *testing.T, n *network) *rig {
	home := t.TempDir()
	p := &rig{account: n.newAccount(t, home, "worker")}
	p.link = &faultyLink{Link: payer.Link{Node: n.Client, Client: n.client, Signer: p.signer}}
	p.config = payer.Config{
		Path: filepath.Join(home, "spending.json"), DailyBudget: 100 * termCost, Term: client.DefaultTerm,
		DealSize: 1 << 20,
		Connect:  func(context.Context) (payer.Chain, error) { return p.link, nil },
		Log:      slog.New(slog.NewTextHandler(t.Output(), nil)),
	}
	p.restart()
	return p
}

func (p *rig) restart() {
	var err error
	p.Payer, err = payer.Open(p.config)
	require.NoError(p.t, err)
	p.link.onPut, p.link.onCancel = nil, nil
}

func (p *rig) cid(text string) piece.CID {
	cid, err := piece.Sum(bytes.NewReader([]byte(text)))
	require.NoError(p.t, err)
	return cid
}

func (p *rig) try(ctx context.Context, use payer.Use, text string) (*client.Stored, error) {
	options := client.PutOptions{CID: new(p.cid(text)), Renew: true, IgnoreSpeed: true}
	return p.Put(ctx, use, bytes.NewReader([]byte(text)), options)
}

func (p *rig) put(use payer.Use, text string) *client.Stored {
	stored, err := p.try(p.t.Context(), use, text)
	require.NoError(p.t, err)
	return stored
}

// idle is several turns of Run.
func (p *rig) idle() {
	for range 6 {
		require.NoError(p.t, p.Tend(p.t.Context()))
	}
}

// withheld is data that never arrives.
type withheld struct{ context.Context }

func (w withheld) ReadAt([]byte, int64) (int, error) {
	<-w.Done()
	return 0, w.Err()
}

// crashIn leaves a pending deal, as a worker does that is killed once it has paid.
func (p *rig) crashIn(text string) {
	ctx, kill := context.WithCancel(p.t.Context())
	defer kill()
	options := client.PutOptions{CID: new(p.cid(text)), IgnoreSpeed: true}
	options.Progress = func(client.Stage, uint64) { kill() }
	_, err := p.Put(ctx, payer.NewData, withheld{ctx}, options)
	require.ErrorIs(p.t, err, context.Canceled)
	require.NotErrorIs(p.t, err, payer.ErrNoDeal)
	p.restart()
}

var oneDeal = payer.Load{Bytes: 6, Deals: 1}

func idleWorker(p *rig) {
	p.fund(2*dealPrice + termCost/4)
	p.put(payer.Acknowledged, "first")
	p.idle()
	require.Greater(p.t, p.renewalBalance(), int64(termCost/4), "what the next deal does not need goes to renewals")
	require.ErrorContains(p.t, p.Problem(), "renewal balance")
	require.NoError(p.t, p.Admit(oneDeal))
	require.ErrorIs(p.t, p.Admit(oneDeal.Plus(oneDeal)), payer.ErrFunds)
	before := p.renewalBalance()
	p.put(payer.Acknowledged, "6 byte")
	require.Equal(p.t, before, p.renewalBalance())

	p.Owe(payer.Load{})
	p.fund(10 * dealPrice)
	p.idle()
	require.EqualValues(p.t, 2*termCost, p.renewalBalance())
	require.NoError(p.t, p.Problem())
}

func acknowledgedData(p *rig) {
	p.fund(3 * dealPrice)
	p.put(payer.Acknowledged, "first")
	require.NoError(p.t, p.Admit(oneDeal.Plus(oneDeal)))
	p.idle()
	require.EqualValues(p.t, termCost/30, p.renewalBalance(), "a day's renewals come before data that is yet to come")
	p.put(payer.Acknowledged, "second")
	p.put(payer.Acknowledged, "third")
}

func strandedMoney(p *rig) {
	p.fund(3 * dealPrice)
	stranded := p.strand()
	_, err := p.try(p.t.Context(), payer.NewData, "new")
	require.ErrorIs(p.t, err, payer.ErrFunds)
	require.Equal(p.t, stranded, p.renewalBalance())
	p.put(payer.Acknowledged, "promised")
	require.Greater(p.t, p.renewalBalance(), stranded-dealPrice, "it takes only what it lacks")
}

func dearCompaction(p *rig) {
	p.fund(dealPrice + dealPrice/2)
	require.NoError(p.t, p.Look(p.t.Context()))
	require.NoError(p.t, p.Admit(oneDeal))
	_, err := p.try(p.t.Context(), payer.Compaction, "old data")
	require.ErrorIs(p.t, err, payer.ErrFunds)
	require.ErrorIs(p.t, err, payer.ErrNoDeal)
	require.EqualValues(p.t, p.config.DailyBudget, p.Left())
	p.put(payer.Acknowledged, "6 byte")
}

func resumedDeal(p *rig) {
	p.config.DailyBudget, p.config.Resumes = termCost, func(piece.CID) bool { return true }
	p.restart()
	p.fund(dealPrice)
	p.crashIn("resumed")
	p.idle()
	require.Len(p.t, p.deals(types.DealPending), 1)
	require.False(p.t, p.put(payer.Acknowledged, "resumed").Created)
}

func cancelledDeal(p *rig) {
	p.fund(3 * dealPrice)
	order := &types.MsgCreateDeal{
		Owner: p.signer.Address(), Cid: p.cid("by hand").String(), Epochs: 720,
		MaxPrice: types.Coin(math.NewInt(termCost)),
	}
	_, err := p.signer.Send(p.t.Context(), order)
	require.NoError(p.t, err)
	p.crashIn("by hand")
	p.crashIn("given up")
	require.Len(p.t, p.deals(types.DealPending), 2)
	before := p.balance()
	p.idle()
	pending := p.deals(types.DealPending)
	require.Len(p.t, pending, 1)
	require.Equal(p.t, order.Cid, pending[0].Cid)
	require.Greater(p.t, p.balance(), before+termCost*9/10)
	require.Greater(p.t, p.Left(), p.config.DailyBudget-termCost/10, "the refund goes back to the budget")

	p.t.Log("a Put that is short of money does not wait for Run")
	p.crashIn("given up too")
	p.crashIn("and again")
	p.crashIn("beyond its means")
	require.Equal(p.t, 3, len(p.deals(types.DealCancelled)))
}

func sharedDeal(p *rig) {
	p.fund(4 * dealPrice)
	send := func(msg sdk.Msg) {
		_, err := p.signer.Send(p.t.Context(), msg)
		require.NoError(p.t, err)
	}
	p.crashIn("wanted by a name too")
	named := p.deals(types.DealPending)[0]
	ids := []types.DealID{named.Id}
	send(&types.MsgPinDeals{Owner: named.Owner, Pin: types.PinRef{Label: "site", Cid: named.Cid}, DealIds: ids})
	p.idle()
	require.Len(p.t, p.deals(types.DealPending), 1)
	require.EqualValues(p.t, p.config.DailyBudget-termCost, p.Left(), "nothing has come back")

	p.t.Log("the bytes that it gives up are the manifest of a folder that has other deals")
	send(&types.MsgPinDeals{Owner: named.Owner, Pin: types.PinRef{Cid: p.cid("manifest").String()}, DealIds: ids})
	send(&types.MsgUnpin{Owner: named.Owner, Pin: types.PinRef{Label: "site", Cid: named.Cid}})
	p.crashIn("manifest")
	p.idle()
	pending := p.deals(types.DealPending)
	require.Len(p.t, pending, 1)
	require.Equal(p.t, named.Id, pending[0].Id)
}

func doubtfulCancel(p *rig) {
	p.fund(3 * dealPrice)
	p.crashIn("sent again")
	var doomed types.Deal
	p.link.onCancel = func(deal types.Deal) error {
		doomed = deal
		return chain.ErrUnconfirmed
	}
	require.ErrorIs(p.t, p.Tend(p.t.Context()), chain.ErrUnconfirmed)
	p.restart()
	stored := p.put(payer.NewData, "sent again")
	require.NotEqual(p.t, doomed.Id, stored.Deal.Id, "the order to cancel it may still be on its way")
	require.Empty(p.t, p.deals(types.DealPending))
}

func lostOrder(p *rig) {
	p.config.DailyBudget = termCost
	p.restart()
	p.fund(dealPrice)
	p.link.onPut = func(context.Context, io.ReaderAt, client.PutOptions) (*client.Stored, error) {
		return nil, errors.Join(chain.ErrUnconfirmed, context.Canceled)
	}
	_, err := p.try(p.t.Context(), payer.Acknowledged, "lost")
	require.NotErrorIs(p.t, err, payer.ErrNoDeal)
	require.Zero(p.t, p.Left(), "it may have been spent")
	p.restart()
	p.put(payer.Acknowledged, "lost")
}

func laggingNode(p *rig) {
	p.fund(3 * dealPrice)
	old := p.WaitBlocks(1)
	p.WaitBlocks(3)
	p.crashIn("pending")
	front := newProxy(p.t, p.RPC)
	for _, w := range []weather{{height: old}, {height: p.WaitBlocks(1), catchingUp: true}} {
		front.set(w)
		node, err := chain.Dial(p.t.Context(), front.URL)
		require.NoError(p.t, err)
		p.link.Node = node
		p.restart()
		_, err = p.Current(p.t.Context())
		require.ErrorIs(p.t, err, payer.ErrBehind)
		require.ErrorIs(p.t, p.Tend(p.t.Context()), payer.ErrBehind)
		_, err = p.try(p.t.Context(), payer.Acknowledged, "pending")
		require.ErrorIs(p.t, err, payer.ErrBehind)
		require.NotErrorIs(p.t, err, payer.ErrNoDeal)
		require.NoError(p.t, node.Close())
	}
	p.link.Node = p.Client
	p.idle()
	require.Empty(p.t, p.deals(types.DealPending), "it has not forgotten the deal that those nodes lacked")
}

// operatorsMoney has the rig's account be the operator of a key that holds only fees.
func operatorsMoney(p *rig) {
	ctx, key := p.t.Context(), p.newAccount(p.t, p.t.TempDir(), "worker")
	p.fund(3 * dealPrice)
	key.fund(dealPrice / 10)
	var granted []string
	for _, msg := range []sdk.Msg{
		&types.MsgCreateDeal{}, &types.MsgCommitMDU{}, &types.MsgPinDeals{}, &types.MsgRenewPin{}, &types.MsgUnpin{},
		// It must not use these even if it may.
		&types.MsgFundRenewals{}, &types.MsgWithdrawRenewals{},
	} {
		granted = append(granted, sdk.MsgTypeURL(msg))
	}
	plan := enrolment.NewPlan(p.Client, p.signer)
	require.NoError(p.t, plan.Grant(ctx, key.signer.Address(), granted))
	_, err := plan.Send(ctx)
	require.NoError(p.t, err)
	p.link.Signer, err = worker.ChainConfig{Operator: p.signer.Address()}.Signer(p.Client, key.key)
	require.NoError(p.t, err)

	before := p.balance()
	stored := p.put(payer.NewData, "for the operator")
	p.idle()
	require.Equal(p.t, p.signer.Address(), stored.Deal.Owner)
	require.Equal(p.t, before-termCost-types.DefaultParams().DealDeposit.Int64(), p.balance(), "it pays no fee")
	require.Less(p.t, key.balance(), int64(dealPrice/10))
	require.EqualValues(p.t, p.config.DailyBudget-termCost, p.Left())
	require.Zero(p.t, p.renewalBalance())
	require.NoError(p.t, p.Problem())

	p.crashIn("given up")
	p.idle()
	require.Len(p.t, p.deals(types.DealCancelled), 1)

	stranded := p.strand()
	_, err = p.try(ctx, payer.Acknowledged, "promised")
	require.ErrorIs(p.t, err, payer.ErrFunds)
	require.Equal(p.t, stranded, p.renewalBalance())
}
