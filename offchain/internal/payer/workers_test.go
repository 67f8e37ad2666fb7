package payer_test

import (
	"bytes"
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/aggregator"
	"github.com/nilchain/nilchain/offchain/altda"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/gateway"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the first seed of the workers' random runs")
	seeds     = flag.Uint64("seeds", 1, "how many random runs each worker gets")
)

const token = "a-token-for-the-tests"

// kind is one of the workers.
type kind struct {
	name string
	// path takes data, and acknowledged is the status that promises to store it.
	path         string
	acknowledged int
	run          func(ctx context.Context, s *story, log *slog.Logger) error
	// dealOf returns the deal that holds some data, as the worker's clients would find it.
	dealOf func(s *story, cid piece.CID) (client.Deal, bool)
}

var (
	gatewayKind = kind{
		name: gateway.Name, path: "/piece", acknowledged: http.StatusOK,
		run: func(ctx context.Context, s *story, log *slog.Logger) error {
			config := gateway.DefaultConfig()
			config.ChainConfig, config.Listen, config.DailyBudget = s.chainConfig(), "127.0.0.1:0", s.budget
			config.Token, config.Renew = token, true
			return gateway.Run(ctx, s.home, config, log)
		},
		dealOf: func(s *story, cid piece.CID) (client.Deal, bool) {
			return s.activeDeal(func(d client.Deal) bool { return d.Cid == cid.String() })
		},
	}
	aggregatorKind = kind{
		name: aggregator.Name, path: "/v1/files", acknowledged: http.StatusAccepted,
		run: func(ctx context.Context, s *story, log *slog.Logger) error {
			config := aggregator.DefaultConfig()
			config.ChainConfig, config.Listen, config.DailyBudget = s.chainConfig(), "127.0.0.1:0", s.budget
			config.SealAge, config.Renew = s.sealAge, true
			return aggregator.Run(ctx, s.home, config, log)
		},
		dealOf: func(s *story, cid piece.CID) (client.Deal, bool) {
			var answer struct{ Receipt *folder.Receipt }
			status, body := s.call(s.t.Context(), http.MethodGet, "/v1/files/"+cid.String(), nil)
			require.Less(s.t, status, http.StatusBadRequest, "%s", body)
			require.NoError(s.t, json.Unmarshal(body, &answer))
			if answer.Receipt == nil {
				return client.Deal{}, false
			}
			deal, err := s.client.CheckReceipt(s.t.Context(), *answer.Receipt)
			require.NoError(s.t, err)
			return deal, true
		},
	}
	altDAKind = kind{
		name: altda.Name, path: "/put", acknowledged: http.StatusOK,
		run: func(ctx context.Context, s *story, log *slog.Logger) error {
			config := altda.DefaultConfig()
			config.ChainConfig, config.Listen, config.DailyBudget = s.chainConfig(), "127.0.0.1:0", s.budget
			config.SealAge = s.sealAge
			return altda.Run(ctx, s.home, config, log)
		},
		dealOf: func(s *story, cid piece.CID) (client.Deal, bool) {
			places, err := s.client.Inclusions(s.t.Context(), cid.Name())
			require.NoError(s.t, err)
			return s.activeDeal(func(d client.Deal) bool {
				return slices.ContainsFunc(places, func(in types.Inclusion) bool { return in.DealId == d.Id })
			})
		},
	}
)

func workerTests(n *network) map[string]func(*testing.T) {
	tests := map[string]func(*testing.T){
		"the Alt-DA server recovers through a node that is behind": func(t *testing.T) {
			recoveryBehind(newStory(t, n, altDAKind, 0))
		},
		"the Alt-DA server does not rely on a name's deal": func(t *testing.T) {
			recoveryBesideAName(newStory(t, n, altDAKind, 0))
		},
		"the aggregator trusts no node that is behind": func(t *testing.T) {
			receiptsBehind(newStory(t, n, aggregatorKind, 0))
		},
	}
	for _, k := range []kind{gatewayKind, aggregatorKind, altDAKind} {
		tests[k.name] = func(t *testing.T) {
			for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
				t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { randomStory(newStory(t, n, k, seed)) })
			}
		}
	}
	return tests
}

// story is the life of one real worker, and what it has promised.
type story struct {
	*account
	kind
	random *rand.Rand
	home   string
	front  *proxy

	budget  uint64
	sealAge worker.Duration
	url     string
	stop    func()

	promised [][]byte
}

func newStory(t *testing.T, n *network, k kind, seed uint64) *story {
	s := &story{
		kind: k, random: rand.New(rand.NewPCG(seed, uint64(len(k.name)))), home: t.TempDir(), front: newProxy(t, n.RPC),
		budget: 100 * dealPrice, stop: func() {},
	}
	s.account = n.newAccount(t, s.home, k.name)
	require.NoError(t, os.WriteFile(filepath.Join(s.home, "aggregator.token"), []byte(token), 0o600))
	return s
}

func (s *story) chainConfig() worker.ChainConfig {
	return worker.ChainConfig{Node: s.front.URL, AllowPrivate: true}
}

// kill cuts the worker off before it stops it, so that it can tidy nothing up.
func (s *story) kill() {
	s.front.set(weather{cut: true})
	s.stop()
}

func (s *story) restart(w weather) {
	s.kill()
	s.front.set(w)
	s.url, s.stop = start(s.t, func(ctx context.Context, log *slog.Logger) error { return s.run(ctx, s, log) })
}

// call returns a status of zero if there is no answer.
func (s *story) call(ctx context.Context, method, path string, body []byte) (status int, answer []byte) {
	request, err := http.NewRequestWithContext(ctx, method, s.url+path, bytes.NewReader(body))
	if err != nil {
		return 0, nil
	}
	request.Header.Set("Authorization", "Bearer "+token)
	response, err := ownConnections.Do(request)
	if err != nil {
		return 0, nil
	}
	defer response.Body.Close()
	answer, _ = io.ReadAll(response.Body)
	return response.StatusCode, answer
}

// send posts new data, and returns the status. It gives up once the node is gone.
func (s *story) send() int {
	data := fmt.Appendf(nil, "%s %0*d", s.t.Name(), s.random.IntN(2000), s.random.Uint64())
	ctx, giveUp := context.WithCancel(s.t.Context())
	defer giveUp()
	answered := make(chan int, 1)
	go func() {
		status, _ := s.call(ctx, http.MethodPost, s.path, data)
		answered <- status
	}()
	waitFor(s.t, "the worker answers", func() bool {
		cut, _ := s.front.seen()
		return cut || len(answered) > 0
	})
	giveUp()
	status := <-answered
	s.t.Log("sent data, and got status", status)
	require.NotEqual(s.t, http.StatusInternalServerError, status)
	if status == s.acknowledged {
		s.promised = append(s.promised, data)
	}
	return status
}

// sendWithLittle is send with enough in the key for about one deal, or for not quite one. It adds no money while
// earlier data waits, which must do with what was there when it was acknowledged.
func (s *story) sendWithLittle() int {
	amount, sealed := dealPrice*3/4+s.random.Int64N(3*dealPrice/2), len(s.deals(types.DealActive))
	if s.balance() < dealPrice && sealed >= len(s.promised) {
		s.fund(amount)
	}
	return s.send()
}

func (s *story) activeDeal(such func(client.Deal) bool) (client.Deal, bool) {
	deals := s.deals(types.DealActive)
	if i := slices.IndexFunc(deals, such); i >= 0 {
		return deals[i], true
	}
	return client.Deal{}, false
}

func (s *story) find(data []byte) (client.Deal, bool) {
	cid, err := piece.Sum(bytes.NewReader(data))
	require.NoError(s.t, err)
	return s.dealOf(s, cid)
}

// awaitPromises returns once all that was acknowledged is in deals that renew, and no deal is left pending.
func (s *story) awaitPromises() {
	for _, data := range s.promised {
		waitFor(s.t, "acknowledged data is in a deal that renews", func() bool {
			deal, found := s.find(data)
			return found && deal.Renews()
		})
	}
	waitFor(s.t, "no deal is pending", func() bool { return len(s.deals(types.DealPending)) == 0 })
}

// awaitLooks returns once the worker has had time to act on what its node shows.
func (s *story) awaitLooks() {
	waitFor(s.t, "the worker has asked its node a few times", func() bool {
		_, statuses := s.front.seen()
		return statuses >= 4
	})
}

func (s *story) loseStore() {
	s.kill()
	require.NoError(s.t, os.RemoveAll(filepath.Join(s.home, altda.DefaultConfig().Store)))
}

// randomStory gives a worker little money and much bad weather. Whatever it has acknowledged must reach a deal with
// no more money than it had then.
func randomStory(s *story) {
	s.budget = 2*dealPrice + s.random.Uint64N(6*dealPrice)
	s.fund(dealPrice*5/4 + s.random.Int64N(2*dealPrice))
	born, stranded := s.WaitBlocks(1), int64(0)
	s.restart(weather{})
	require.Equal(s.t, s.acknowledged, s.send())
	steps := []func(){
		func() { s.crash() },
		func() { s.crash() },
		func() { s.lag(born) },
		func() {
			s.t.Log("its key's money is moved to the renewal balance")
			s.kill()
			stranded += s.strand()
			s.fund(5000) // for the fees of that, and of moving it back
			s.restart(weather{})
		},
		func() {
			s.t.Log("data waits while the worker looks after its renewals")
			s.sealAge = worker.Duration(patient)
			s.restart(weather{})
			s.sendWithLittle()
			s.awaitLooks()
			s.sealAge = 0
			s.restart(weather{})
		},
	}
	for _, step := range s.random.Perm(len(steps)) {
		steps[step]()
	}
	// A gateway leaves the deal of a failed upload pending for a while, unless it starts again.
	s.restart(weather{})
	s.awaitPromises()

	// The Alt-DA server may overdraw its budget.
	if s.name != altda.Name {
		spent := s.renewalBalance() - stranded + int64(len(s.deals(types.DealActive)))*termCost
		require.LessOrEqual(s.t, spent, int64(s.budget))
	}

	s.t.Log("it has kept", len(s.promised), "promises")
	s.t.Log("with money and a budget it takes data again, and fills its renewal balance")
	s.budget = 100 * dealPrice
	s.fund(50 * dealPrice)
	s.restart(weather{})
	require.Equal(s.t, s.acknowledged, s.send())
	s.awaitPromises()
	var wanted int64
	for _, deal := range s.deals(types.DealActive) {
		// That of an upload which was cut off may be active, and not renew.
		if deal.Renews() {
			wanted += termCost
		}
	}
	waitFor(s.t, "its deals can renew", func() bool { return s.renewalBalance() >= wanted*3/4 })
	s.requirePinned()
}

// requirePinned has the key's owner name one of the worker's deals, and then cancel what the name keeps.
func (s *story) requirePinned() {
	ctx, owner := s.t.Context(), s.signer.Address()
	for _, deal := range s.deals(types.DealActive) {
		pins, err := s.client.PinsOn(ctx, deal)
		require.NoError(s.t, err)
		require.Len(s.t, pins, 1)
		require.False(s.t, pins[0].Inferred, "the chain may hand such a pin to a name")
	}
	deal, _ := s.find(s.promised[0])
	mine := types.PinRef{Label: "mine", Cid: deal.Cid}
	_, err := s.signer.Send(ctx,
		&types.MsgPinDeals{Owner: owner, Pin: mine, DealIds: []types.DealID{deal.Id}},
		&types.MsgSetName{Owner: owner, Label: mine.Label, Cid: mine.Cid, Pin: &types.PinMove{}},
		&types.MsgUnpin{Owner: owner, Pin: mine, Cancel: true})
	require.NoError(s.t, err)
	deal, found := s.find(s.promised[0])
	require.True(s.t, found && deal.Renews())
}

// crash kills the worker as it sends one of the transactions for new data, or after the last of them.
func (s *story) crash() {
	w := weather{cutAt: 1 + s.random.IntN(4), passLast: s.random.IntN(3) > 0}
	s.t.Logf("it is killed in this weather: %+v", w)
	s.front.set(w)
	if s.sendWithLittle() == s.acknowledged {
		before := s.WaitBlocks(1)
		waitFor(s.t, "it has come to that transaction, or has had time to", func() bool {
			cut, _ := s.front.seen()
			return cut || s.WaitBlocks(1) > before+15
		})
	}
	s.restart(weather{})
}

// lag starts the worker again on a node that shows some earlier block.
func (s *story) lag(earliest int64) {
	share := s.random.Float64()
	w := weather{height: earliest + int64(share*float64(s.WaitBlocks(1)-earliest)), catchingUp: s.random.IntN(2) == 0}
	s.t.Logf("it starts in this weather: %+v", w)
	s.restart(w)
	s.awaitLooks()
	if w.catchingUp && s.name != aggregator.Name {
		require.Equal(s.t, http.StatusServiceUnavailable, s.send())
	}
	s.front.set(weather{})
}

// recoveryBehind has a server that has lost all but its key start on a node that lacks its payload, and does not
// know that it is behind.
func recoveryBehind(s *story) {
	s.fund(3 * dealPrice)
	old := s.WaitBlocks(1)
	s.sealAge = worker.Duration(patient)
	s.restart(weather{})
	require.Equal(s.t, http.StatusOK, s.send())
	s.loseStore()
	require.NoError(s.t, os.Remove(filepath.Join(s.home, "alt-da-spending.json")))
	s.restart(weather{height: old})
	s.awaitLooks()
	s.front.set(weather{})
	s.awaitPromises()
}

// recoveryBesideAName has a server that has lost its store find its payload in a deal that only a name keeps.
func recoveryBesideAName(s *story) {
	s.fund(10 * dealPrice)
	s.restart(weather{})
	require.Equal(s.t, http.StatusOK, s.send())
	s.awaitPromises()
	s.loseStore()
	deal, _ := s.find(s.promised[0])
	mine := types.PinRef{Label: "mine", Cid: deal.Cid}
	_, err := s.signer.Send(s.t.Context(),
		&types.MsgPinDeals{Owner: deal.Owner, Pin: mine, DealIds: []types.DealID{deal.Id}},
		&types.MsgSetName{Owner: deal.Owner, Label: mine.Label, Cid: mine.Cid, Pin: &types.PinMove{RenewalEpochs: 720}},
		&types.MsgUnpin{Owner: deal.Owner, Pin: types.PinRef{Cid: deal.Cid}})
	require.NoError(s.t, err)
	s.restart(weather{})
	waitFor(s.t, "it has pinned the payload's deal itself", func() bool {
		pins, err := s.client.PinsOn(s.t.Context(), deal)
		require.NoError(s.t, err)
		return len(pins) == 2
	})
}

func receiptsBehind(s *story) {
	s.fund(3 * dealPrice)
	beforeDeal := s.WaitBlocks(1)
	s.restart(weather{})
	require.Equal(s.t, http.StatusAccepted, s.send())
	s.awaitPromises()
	deal, _ := s.find(s.promised[0])
	whileActive := s.WaitBlocks(1)

	s.t.Log("a node that has yet to come to the deal does not cost the receipts")
	s.kill()
	require.NoError(s.t, os.Remove(filepath.Join(s.home, "aggregator-spending.json")))
	s.restart(weather{height: beforeDeal})
	s.awaitLooks()
	s.restart(weather{})
	s.awaitPromises()

	s.t.Log("a node that still shows a deal that has ended gets nobody its receipt")
	s.kill()
	_, err := s.signer.Send(s.t.Context(), &types.MsgCancelDeal{Owner: deal.Owner, DealId: deal.Id})
	require.NoError(s.t, err)
	s.restart(weather{height: whileActive, catchingUp: true})
	status, body := s.call(s.t.Context(), http.MethodPost, s.path, s.promised[0])
	require.Equal(s.t, http.StatusServiceUnavailable, status, "%s", body)
}
