package availability

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"cosmossdk.io/math"
	"github.com/cosmos/cosmos-sdk/crypto/keys/secp256k1"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/linktest"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/pack"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
)

func TestQuota(t *testing.T) {
	q := newQuota(3*MaxPayload, 2*MaxPayload)
	params := types.DefaultParams()
	const expiry = 100
	reserve := func(digest, sender string, payloads uint64) transfer.Code {
		terms := types.Terms{Submitter: sender, PayloadSize: MaxPayload, ExpiryHeight: expiry}
		return transfer.CodeOf(q.reserve([]byte(digest), terms, params, 1, math.NewIntFromUint64(payloads*params.Cost(MaxPayload))))
	}
	require.Equal(t, transfer.CodeNotAssigned, reserve("a1", "a", 0), "it cannot pay")
	require.Empty(t, reserve("a1", "a", 1))
	require.Empty(t, reserve("a1", "a", 1), "a repeat")
	require.Equal(t, transfer.CodeRetry, reserve("a2", "a", 1), "it cannot pay for both")
	require.Empty(t, reserve("a2", "a", 9))
	require.Equal(t, transfer.CodeRetry, reserve("a3", "a", 9), "over its own limit")
	require.Empty(t, reserve("b1", "b", 9))
	require.Equal(t, transfer.CodeRetry, reserve("b2", "b", 9), "over the total")

	for range maxAttempts {
		require.NoError(t, q.attempt([]byte("b1")))
	}
	require.Error(t, q.attempt([]byte("b1")))

	q.update(expiry+1, []types.Candidate{{Digest: []byte("a1")}})
	require.Empty(t, reserve("a3", "a", 9), "one is paid for")
	require.Equal(t, transfer.CodeRetry, reserve("a4", "a", 9), "lapsed terms still count")
	q.update(expiry+lapsePenalty*int64(params.BackingBlocks)+1, nil)
	require.Empty(t, q.unpaid)
}

func TestAnUploadNeedsItsSubmittersSignature(t *testing.T) {
	key, other := secp256k1.GenPrivKey(), secp256k1.GenPrivKey()
	terms := types.Terms{Submitter: sdk.AccAddress(key.PubKey().Address()).String(), Root: make([]byte, 32), PayloadSize: 5}
	header := func(sent types.Terms, signer *secp256k1.PrivKey, chainID string) http.Header {
		signature, err := signer.Sign(uploadBytes(terms.Digest(chainID)))
		require.NoError(t, err)
		header, err := uploadHeader(sent, signer.PubKey().Bytes(), signature)
		require.NoError(t, err)
		return header
	}
	got, err := parseUpload(header(terms, key, "here"), "here")
	require.NoError(t, err)
	require.Equal(t, terms, got)

	larger := terms
	larger.PayloadSize++
	for name, bad := range map[string]http.Header{
		"terms": header(larger, key, "here"), "key": header(terms, other, "here"), "chain": header(terms, key, "there"),
		"none": {}, "garbage": {termsHeader: {"/w=="}, keyHeader: {"AA=="}, signatureHeader: {"AA=="}},
	} {
		_, err := parseUpload(bad, "here")
		require.NotEmpty(t, transfer.CodeOf(err), name)
	}
}

func TestAWorkerWithoutItsNodeSaysSo(t *testing.T) {
	w := new(server)
	err := w.explain(httptest.NewRequest(http.MethodGet, "/", nil), fmt.Errorf("%w at 10.0.0.1", chain.ErrUnreachable))
	require.Equal(t, transfer.CodeRetry, transfer.CodeOf(err))
	require.ErrorContains(t, err, "node does not answer")
	require.NotContains(t, err.Error(), "10.0.0.1")
}

func TestAnOldAnswerDeletesNothing(t *testing.T) {
	disk, err := pack.Open(t.TempDir(), pack.Options{})
	require.NoError(t, err)
	defer disk.Close()
	s, root, neighbour := &store{disk: disk, chainID: "here"}, Root{1}, Root{2}
	require.NoError(t, s.keep(root, 20, payloadKey(root), []byte("x")))
	require.NoError(t, s.keep(root, 10, nil, nil))
	require.NoError(t, s.keep(neighbour, 1000, payloadKey(neighbour), []byte("y")))
	drop := func(root Root, height, wantHeld int64, wantLeft ...Root) {
		held, err := s.drop(root, height)
		require.NoError(t, err)
		require.Equal(t, wantHeld, held)
		left, err := s.roots()
		require.NoError(t, err)
		require.Equal(t, wantLeft, left)
		has, err := s.Has(payloadKey(root))
		require.NoError(t, err)
		require.Equal(t, wantHeld != 0, has)
	}
	drop(root, 20, 20, root, neighbour)
	drop(root, 21, 0, neighbour)
	s.chainID = "restarted"
	drop(neighbour, 1, 0)
}

func TestABackerThatTricklesIsGivenUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var network linktest.Network
		backer, _ := network.Serve(t, "backer", http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
			out.Header().Set("Content-Length", fmt.Sprint(MaxPayload))
			for retry.Pause(r.Context(), peerStall/10) {
				_, _ = out.Write(make([]byte, 16<<10))
			}
		}))
		p, began := newPeers(transfer.Options{Dial: network.Dial}, nil, workerRequestLimit), time.Now()
		c := &candidate{roster: &roster{QuerySetResponse: &types.QuerySetResponse{Endpoints: []string{backer}}}}
		_, err := p.member(c, 0).get(t.Context(), payloadPath(1), MaxPayload)
		require.ErrorIs(t, err, context.DeadlineExceeded)
		require.Equal(t, workerRequestLimit, time.Since(began))
	})
}

func TestAMajorityOfBackersSuffices(t *testing.T) {
	refused := errors.New("refused")
	ask := func(answers map[uint32]error) ([]types.Backing, error) {
		return askGroup(t.Context(), []uint32{2, 5, 7}, func(ctx context.Context, member uint32) ([]byte, error) {
			if err, answered := answers[member]; answered {
				return []byte{byte(member)}, err
			}
			<-ctx.Done()
			return nil, ctx.Err()
		})
	}
	for _, answers := range []map[uint32]error{{2: nil, 7: nil}, {2: nil, 5: refused, 7: nil}} {
		backings, err := ask(answers)
		require.NoError(t, err)
		require.Equal(t, []types.Backing{{Member: 2, Signature: []byte{2}}, {Member: 7, Signature: []byte{7}}}, backings)
	}
	_, err := ask(map[uint32]error{2: refused, 5: refused})
	require.ErrorIs(t, err, refused)
}
