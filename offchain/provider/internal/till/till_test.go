package till

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"cosmossdk.io/math"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/provider/internal/metrics"
	"github.com/nilchain/nilchain/offchain/reads"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	provider   = "provider"
	shardPrice = 12 * mdu.Rows
	deposit    = 100_000
	credit     = deposit / depositPart
)

// world is one reading key on a chain with blocks of a second, its wallets, and one provider's till.
type world struct {
	types.QueryClient
	t    *testing.T
	key  reads.Key
	path string
	till *Till
	stop func()

	mu                      sync.Mutex
	terms                   types.ReadingKey
	balance, total, gasFee  uint64
	redemptions, mostUnpaid uint64
	down                    bool
}

func inWorld(t *testing.T, test func(*testing.T, *world)) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{t: t, key: reads.NewKey("reader"), balance: 10_000_000, path: filepath.Join(t.TempDir(), "vouchers")}
		w.terms = types.ReadingKey{Id: 1, Owner: "reader", PublicKey: w.key.Public(), Deposit: deposit}
		w.start()
		defer func() { w.stop() }()
		test(t, w)
	})
}

func (w *world) start() {
	w.till = Open(Config{
		ChainID: "chain", Provider: provider, Path: w.path, MaxCredit: 1 << 30, Chain: tillChain{w}, Sender: w,
		Metrics: metrics.In(prometheus.NewRegistry()), Log: slog.New(slog.NewTextHandler(w.t.Output(), nil)),
	})
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { w.till.Run(ctx) })
	w.stop = func() { cancel(); running.Wait() }
}

type tillChain struct{ *world }

func (tillChain) Params() *types.Params { return new(types.DefaultParams()) }

func (c tillChain) ReadingKey(ctx context.Context, id types.ReadingKeyID) (*types.QueryReadingKeyResponse, error) {
	return c.world.ReadingKey(ctx, &types.QueryReadingKeyRequest{KeyId: uint64(id)})
}

func (w *world) ChainID() string             { return "chain" }
func (w *world) Nilstore() types.QueryClient { return w }

func (w *world) ReadingKey(_ context.Context, r *types.QueryReadingKeyRequest, _ ...grpc.CallOption) (*types.QueryReadingKeyResponse, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if r.KeyId != 1 {
		return nil, types.ErrNotFound
	}
	return &types.QueryReadingKeyResponse{Key: w.terms, Balance: w.balance, Total: w.total, Epoch: 5}, nil
}

func (w *world) Reads(context.Context, *types.QueryReadsRequest, ...grpc.CallOption) (*types.QueryReadsResponse, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return &types.QueryReadsResponse{Balance: types.Coin(math.NewIntFromUint64(w.balance)), Keys: []types.ReadingKey{w.terms}, Epoch: 5, Price: 12}, nil
}

func (w *world) Fee(_ context.Context, gas uint64) (uint64, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return gas * w.gasFee / 1000, nil
}

func (w *world) SendOptional(_ context.Context, msg sdk.Msg, _ uint64) (*chain.Result, error) {
	time.Sleep(time.Second)
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.down {
		return nil, chain.ErrUnreachable
	}
	v := msg.(*types.MsgRedeemVouchers).Vouchers[0]
	due := v.Total - min(v.Total, w.total)
	w.mostUnpaid = max(w.mostUnpaid, due-min(due, w.balance))
	w.balance, w.total, w.redemptions = w.balance-min(due, w.balance), w.total+due, w.redemptions+1
	return new(chain.Result), nil
}

func (w *world) change(edit func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	edit()
}

func (w *world) redeemed() (total uint64) {
	w.change(func() { total = w.total })
	return total
}

func (w *world) wallet() transfer.Payer {
	return reads.NewWallet(reads.Config{Key: w.key, Connect: reads.Connected(w)}).Payer()
}

func (w *world) charge(voucher string) error {
	ctx, cancel := context.WithTimeout(w.t.Context(), 4*time.Second)
	defer cancel()
	_, err := w.till.Charge(ctx, voucher, mdu.Rows)
	return err
}

// read asks for a shard as a transfer.Client does, from a provider that answers a voucher with serve.
func (w *world) read(payer transfer.Payer, serve func(voucher string) error) error {
	for offers := 1; ; offers++ {
		offer := payer.Offer(w.t.Context(), provider, mdu.Rows)
		var err error = payment("no voucher")
		if offer.Voucher() != "" {
			err = serve(offer.Voucher())
		}
		refusal, refused := errors.AsType[*transfer.Error](err)
		outcome := transfer.Outcome{Accepted: !refused}
		if err == nil {
			outcome.Blobs = mdu.Rows
		} else if refused && refusal.Code == transfer.CodePayment {
			outcome.Refusal = refusal
		}
		if again, _ := offer.Close(w.t.Context(), outcome); !again || offers == 64 {
			return err
		}
	}
}

func (w *world) readShards(payer transfer.Payer, count int) {
	w.t.Helper()
	for range count {
		require.NoError(w.t, w.read(payer, w.charge))
	}
}

func TestReaderPaysExactlyForWhatItReads(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var readers sync.WaitGroup
		// Each process has several requests under way, and they all share a key.
		for _, payer := range []transfer.Payer{w.wallet(), w.wallet(), w.wallet()} {
			for range 4 {
				readers.Go(func() {
					for range 50 {
						time.Sleep(time.Millisecond)
						if err := w.read(payer, w.charge); err != nil {
							t.Error(err)
						}
					}
				})
			}
		}
		readers.Wait()
		w.readShards(w.wallet(), 1)
		time.Sleep(time.Hour)
		require.InDelta(t, 601*shardPrice, w.redeemed(), 12*shardPrice, "at most the requests that were under way")
	})
}

func TestSteadyReaderCostsOneRedemptionForHalfOfItsCredit(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		const shards = 10 * credit / shardPrice
		payer := w.wallet()
		for range shards {
			w.readShards(payer, 1)
			time.Sleep(400 * time.Millisecond)
		}
		w.change(func() { require.LessOrEqual(t, w.redemptions, uint64(21)) })
	})
}

func TestCreditIsBounded(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.change(func() { w.down = true })
		payer, served := w.wallet(), 0
		for w.read(payer, w.charge) == nil {
			served++
		}
		require.Equal(t, credit/shardPrice, served)
		w.change(func() { w.down = false })
		time.Sleep(time.Minute)
		w.readShards(payer, 100)
	})
}

func TestLastOfABalanceIsNotOverdrawn(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.change(func() { w.balance = 50*shardPrice + 5 })
		served := 0
		// Each read is a new process, which does not know what the others have signed.
		for w.read(w.wallet(), w.charge) == nil {
			served++
		}
		time.Sleep(time.Hour)
		require.Equal(t, 50, served)
		w.change(func() { require.Zero(t, w.mostUnpaid) })
	})
}

func TestVoucherCannotBeUsedTwiceOrForged(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		voucher := w.wallet().Offer(t.Context(), provider, mdu.Rows).Voucher()
		elsewhere := w.wallet().Offer(t.Context(), "another", mdu.Rows).Voucher()
		require.ErrorContains(t, w.charge(elsewhere), "not signed")
		require.NoError(t, w.charge(voucher))
		require.ErrorContains(t, w.charge(voucher), "must be at least")
		raised, err := transfer.ParseVoucher(voucher)
		require.NoError(t, err)
		raised.Total *= 2
		require.ErrorContains(t, w.charge(transfer.EncodeVoucher(&raised)), "not signed")
		raised.KeyId++
		require.ErrorContains(t, w.charge(transfer.EncodeVoucher(&raised)), "no reading key")
		require.Equal(t, transfer.CodeBadRequest, transfer.CodeOf(w.charge("?")))

		// Nor after the provider has lost its file.
		time.Sleep(time.Hour)
		w.stop()
		w.path += "2"
		w.start()
		require.ErrorContains(t, w.charge(voucher), "must be at least")
		w.readShards(w.wallet(), 1)
	})
}

func TestExpiredKeyIsRefused(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		voucher := w.wallet().Offer(t.Context(), provider, mdu.Rows).Voucher()
		w.change(func() { w.terms.ExpiryEpoch = 5 })
		require.ErrorContains(t, w.charge(voucher), "expired")
	})
}

func TestVouchersOutliveACrashAndWaitUntilWorthTheirFee(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.change(func() { w.gasFee = 1 })
		w.readShards(w.wallet(), 1)
		time.Sleep(types.RedeemEpochs * time.Hour)
		require.Zero(t, w.redeemed(), "96 unil do not pay a fee of 200")

		w.readShards(w.wallet(), 4)
		time.Sleep(saveInterval + time.Second)
		saved, err := os.ReadFile(w.path)
		require.NoError(t, err)
		w.stop()
		// What a clean stop writes must not count.
		require.NoError(t, os.WriteFile(w.path, saved, 0o600))
		w.change(func() { w.total = 0 })
		w.start()
		time.Sleep(time.Hour)
		require.EqualValues(t, 5*shardPrice, w.redeemed())
	})
}

func TestProviderThatSendsNothingGainsOneRequest(t *testing.T) {
	for name, cheat := range map[string]func(best *types.Voucher) error{
		"cuts the answer short": func(*types.Voucher) error { return errors.New("cut short") },
		"says that it has none": func(*types.Voucher) error { return transfer.Errorf(transfer.CodeNotFound, "none") },
		"asks for more": func(best *types.Voucher) error {
			refusal := payment("more")
			refusal.Tab = &transfer.Tab{Total: 1 << 40, Voucher: transfer.EncodeVoucher(best)}
			return refusal
		},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				payer, best := w.wallet(), types.Voucher{}
				for range 100 {
					require.Error(t, w.read(payer, func(voucher string) error {
						if v, _ := transfer.ParseVoucher(voucher); v.Total > best.Total {
							best = v
						}
						return cheat(&best)
					}))
				}
				require.EqualValues(t, shardPrice, best.Total)
			})
		})
	}
}

func TestAllowanceFillsOverADayAndIsShared(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := NewAllowance(100)
		takes := func(address string, size int64) bool {
			_, err := a.Charge(address, size)
			return err == nil
		}
		require.True(t, takes("192.0.2.1:1", 50))
		require.False(t, takes("192.0.2.1:2", 1), "one address gets half")
		refund, err := a.Charge("192.0.2.2:1", 50)
		require.NoError(t, err)
		require.False(t, takes("192.0.2.3:1", 1))
		refund()
		require.True(t, takes("127.0.0.1:1", 50))
		time.Sleep(day / 10)
		require.False(t, takes("192.0.2.3:1", 11))
		require.True(t, takes("192.0.2.3:1", 9))
		_, err = NewAllowance(0).Charge("127.0.0.1:1", 1)
		require.Equal(t, transfer.CodePayment, transfer.CodeOf(err))
	})
}
