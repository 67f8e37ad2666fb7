package availability

import (
	"context"
	"encoding/binary"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"

	"cosmossdk.io/math"

	"github.com/cosmos/cosmos-sdk/crypto/keyring"
	"github.com/cosmos/cosmos-sdk/crypto/keys/secp256k1"
	cryptotypes "github.com/cosmos/cosmos-sdk/crypto/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
	"github.com/cosmos/cosmos-sdk/types/tx/signing"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/health"
	"github.com/nilchain/nilchain/offchain/internal/linktest"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
)

const (
	members                      = 4
	graceBlocks, retentionBlocks = 20, 400
)

// world is a network in memory, and a chain of four equal validators that makes a block a second in a
// synctest bubble. Member 0 is the backer on duty. Any two can rebuild a payload, and three make it available.
type world struct {
	t       *testing.T
	began   time.Time
	network linktest.Network
	set     types.QuerySetResponse
	code    stripe.Code
	client  *Client
	// catchingUp is what the node says of itself.
	catchingUp atomic.Bool

	mu         sync.Mutex
	records    []types.Candidate
	challenges map[uint64]types.Challenge
}

func simulate(t *testing.T, test func(*testing.T, *world)) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{t: t, began: time.Now(), challenges: map[uint64]types.Challenge{}}
		w.set.Set.Id, w.set.Params = 1, types.DefaultParams()
		for member := range members {
			k := keyOf(member)
			w.set.Set.Members = append(w.set.Set.Members,
				types.Member{Validator: k.Address().String(), Power: 1, Key: k.PubKey().Bytes()})
			w.set.Endpoints = append(w.set.Endpoints, fmt.Sprint("http://worker-", member))
		}
		allotment, err := w.set.Set.Allotment()
		require.NoError(t, err)
		w.code, w.client = allotment.Code, w.newClient()
		test(t, w)
	})
}

func keyOf(index int) worker.Key {
	return worker.Key{PrivKey: secp256k1.GenPrivKeyFromSecret([]byte{byte(index)})}
}

func (w *world) newClient(mirrors ...string) *Client {
	network := transfer.Options{Dial: w.network.Dial}
	return &Client{directory: newDirectory(w), peers: newPeers(network, mirrors, 0), backers: transfer.NewClient(network)}
}

func (w *world) height() int64   { return 1 + int64(time.Since(w.began)/time.Second) }
func (w *world) ChainID() string { return "simulated" }
func (w *world) Node() string    { return "simulated" }

func (w *world) Status(context.Context) (chain.Status, error) {
	return chain.Status{ChainID: w.ChainID(), CatchingUp: w.catchingUp.Load()}, nil
}

func (w *world) WaitHeight(ctx context.Context, height int64) (int64, error) {
	retry.Pause(ctx, time.Until(w.began.Add(time.Duration(height-1)*time.Second)))
	return w.height(), ctx.Err()
}

// run returns after that many blocks, once every worker is waiting.
func (w *world) run(blocks int64) {
	_, err := w.WaitHeight(w.t.Context(), w.height()+blocks)
	require.NoError(w.t, err)
	synctest.Wait()
}

func (w *world) Set(context.Context, *types.QuerySetRequest, ...grpc.CallOption) (*types.QuerySetResponse, error) {
	set := w.set
	set.Height = w.height()
	return &set, nil
}

// list returns those of the candidates that are wanted and within their retention.
func (w *world) list(wanted func(types.Candidate) bool) []types.Candidate {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(w.records), func(c types.Candidate) bool {
		return w.height() > c.RetainHeight || !wanted(c)
	})
}

func (w *world) Duties(
	_ context.Context, request *types.QueryDutiesRequest, _ ...grpc.CallOption,
) (*types.QueryDutiesResponse, error) {
	duties := &types.QueryDutiesResponse{Height: w.height()}
	w.mu.Lock()
	duties.LastCandidate = uint64(len(w.records))
	duties.Challenges = slices.DeleteFunc(slices.Collect(maps.Values(w.challenges)), func(c types.Challenge) bool {
		return c.Validator != request.Validator
	})
	w.mu.Unlock()
	duties.Open = w.list(func(c types.Candidate) bool { return c.Open })
	return duties, nil
}

func (w *world) Candidate(
	_ context.Context, request *types.QueryCandidateRequest, _ ...grpc.CallOption,
) (*types.QueryCandidateResponse, error) {
	found := w.list(func(c types.Candidate) bool { return c.Id == request.Id })
	if len(found) == 0 {
		return nil, sdkerrors.ErrKeyNotFound
	}
	return &types.QueryCandidateResponse{Candidate: found[0]}, nil
}

func (w *world) candidates(_ context.Context, key []byte) (_ []types.Candidate, next []byte, _ error) {
	return w.list(func(c types.Candidate) bool { return key == nil || c.Id >= binary.BigEndian.Uint64(key) }), nil, nil
}

func (w *world) withRoot(_ context.Context, root Root) ([]types.Candidate, error) {
	return w.list(func(c types.Candidate) bool { return c.Terms.ErasureRoot() == root }), nil
}

func (w *world) spendable(context.Context, string) (math.Int, error) {
	return math.NewInt(1 << 40), nil
}

// record is the only candidate, as the chain has it.
func (w *world) record() types.Candidate {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.records[0]
}

func (w *world) attesters() []int { return slices.Collect(types.Bitfield(w.record().Attested).All()) }

// enter puts a candidate on chain.
func (w *world) enter(terms types.Terms, backer uint32) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.records = append(w.records, types.Candidate{
		Id: uint64(len(w.records) + 1), Terms: terms, Digest: terms.Digest(w.ChainID()), Backers: []uint32{backer},
		Status: types.StatusPending, Open: true,
		Height: w.height(), ClaimHeight: w.height() + graceBlocks, RetainHeight: w.height() + retentionBlocks,
	})
}

// submit has a payload backed and entered, as a Submitter does.
func (w *world) submit(payload []byte) (*Submitter, *stripe.Encoding) {
	from := account{w, keyOf(99)}
	s := &Submitter{client: w.client, signer: from, keys: oneKey{key: from.key}}
	msg, encoding, err := s.prepare(w.t.Context(), payload)
	require.NoError(w.t, err)
	w.enter(msg.Terms, msg.Backings[0].Member)
	return s, encoding
}

// withhold enters a candidate that member 0 has signed for without a worker, and gives only some members their pieces.
func (w *world) withhold(root Root, size int, piece func(stripe.Span) []byte, recipients ...int) {
	w.enter(types.Terms{Submitter: "submitter", Root: root[:], PayloadSize: uint64(size), Set: 1}, 0)
	for _, member := range recipients {
		require.NoError(w.t, w.push(member, piece(stripe.Span{First: member, Count: 1})))
	}
}

func (w *world) push(member int, piece []byte) error {
	_, err := w.client.backers.Do(w.t.Context(), transfer.Call{
		Method: http.MethodPut, Endpoint: w.set.Endpoints[member], Path: piecePath(1, member), Body: piece,
	})
	return err
}

func (w *world) challenge(member int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.challenges[1] = types.Challenge{
		Id: 1, Candidate: 1, Validator: w.set.Set.Members[member].Validator, Share: uint32(member),
	}
}

type oneKey struct {
	keyring.Keyring
	key worker.Key
}

func (k oneKey) SignByAddress(_ sdk.Address, data []byte, _ signing.SignMode) ([]byte, cryptotypes.PubKey, error) {
	signature, err := k.key.Sign(data)
	return signature, k.key.PubKey(), err
}

// account sends transactions, which take effect in the next block.
type account struct {
	w   *world
	key worker.Key
}

func (a account) Address() string { return a.key.Address().String() }

func (a account) Send(ctx context.Context, msgs ...sdk.Msg) (*chain.Result, error) {
	height, err := a.w.WaitHeight(ctx, a.w.height()+1)
	if err != nil {
		return nil, err
	}
	a.w.mu.Lock()
	defer a.w.mu.Unlock()
	for _, msg := range msgs {
		a.w.apply(msg, a.w.set.Set.Index(a.Address()))
	}
	return &chain.Result{Height: height}, nil
}

// apply fails the test on a message that the real chain would refuse.
func (w *world) apply(msg sdk.Msg, member int) {
	c := &w.records[0]
	layout, _ := stripe.NewLayout(c.Terms.PayloadSize, w.code)
	with := func(bits []byte) types.Bitfield { return types.Bitfield(slices.Clone(bits)).With(member) }
	switch msg := msg.(type) {
	case *types.MsgAttest:
		assert.Equal(w.t, &types.MsgAttest{Validator: msg.Validator, First: 1, Bitfield: []byte{1}}, msg)
		if types.Bitfield(c.Claimed).Has(member) {
			c.ClaimedPower--
		}
		c.Attested, c.AttestedPower = with(c.Attested), c.AttestedPower+1
		c.Open = c.Open && c.AttestedPower < members
		if c.Status == types.StatusPending && 3*c.AttestedPower > 2*members {
			c.Status = types.StatusAvailable
		}
	case *types.MsgClaim:
		assert.GreaterOrEqual(w.t, w.height(), c.ClaimHeight)
		c.Claimed, c.ClaimedPower = with(c.Claimed), c.ClaimedPower+1
	case *types.MsgAnswer:
		asked := w.challenges[msg.Challenge]
		root := c.Terms.ErasureRoot()
		assert.NoError(w.t, stripe.VerifyShare(root, layout, int(asked.Stripe), int(asked.Share), msg.Proof))
		delete(w.challenges, msg.Challenge)
	case *types.MsgProveFraud:
		assert.NoError(w.t, stripe.VerifyFraud(c.Terms.ErasureRoot(), layout, msg.Proof))
		c.Status, c.Open = types.StatusInvalid, false
	default:
		w.t.Errorf("a worker has sent a %T", msg)
	}
}

// host runs one worker, on a real pack store.
type host struct {
	*service
	disk
	stop func()
	// A host that is isolated can be reached, but can dial nobody.
	diskFull, isolated atomic.Bool
}

// start runs a member's worker on an empty disk. One with a higher index is no validator's.
func (w *world) start(index int, edits ...func(*Config)) *host {
	store, err := pack.Open(w.t.TempDir(), pack.Options{ChunkSize: 1 << 20})
	require.NoError(w.t, err)
	h, config, log := &host{disk: store}, DefaultConfig(), slog.New(slog.DiscardHandler)
	for _, edit := range edits {
		edit(&config)
	}
	dial := func(ctx context.Context, network, address string) (net.Conn, error) {
		if h.isolated.Load() {
			return nil, syscall.ENETUNREACH
		}
		return w.network.Dial(ctx, network, address)
	}
	h.service = newService(config, keyOf(index), w, account{w, keyOf(index)}, transfer.Options{Dial: dial}, h, log)
	h.monitor = health.NewMonitor(log)
	_, unplug := w.network.Serve(w.t, fmt.Sprint("worker-", index), h.service)
	ctx, cancel := context.WithCancel(w.t.Context())
	var running sync.WaitGroup
	running.Go(func() { assert.NoError(w.t, h.Run(ctx)) })
	h.stop = sync.OnceFunc(func() {
		unplug()
		cancel()
		running.Wait()
		assert.NoError(w.t, store.Close())
	})
	w.t.Cleanup(h.stop)
	return h
}

func (w *world) startAll() []*host { return []*host{w.start(0), w.start(1), w.start(2), w.start(3)} }

func (h *host) Commit(batch *pack.Batch) error {
	if h.diskFull.Load() {
		return pack.ErrNoSpace
	}
	return h.disk.Commit(batch)
}

// stored counts the host's pieces and payloads.
func (h *host) stored(t *testing.T) int {
	keys, err := h.Keys([]byte(dataPrefix), nil, 0)
	require.NoError(t, err)
	return len(keys)
}
