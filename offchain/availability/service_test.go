package availability

import (
	"bytes"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/internal/harness/stripetest"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
)

var batch = bytes.Repeat([]byte("a rollup's batch "), 500)

func (w *world) requireBatch(c *Client) {
	w.t.Helper()
	got, err := c.Get(w.t.Context(), w.record().Terms.ErasureRoot())
	require.NoError(w.t, err)
	require.Equal(w.t, batch, got)
}

func (w *world) withholdBatch(recipients ...int) *stripe.Encoding {
	encoding, err := stripe.Encode(batch, w.code)
	require.NoError(w.t, err)
	w.withhold(encoding.Root(), len(batch), encoding.Piece, recipients...)
	return encoding
}

func TestAPayloadIsAttestedServedAndCollected(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		hosts := w.startAll()
		_, encoding := w.submit(batch)
		w.run(2)
		require.Equal(t, []int{0, 1, 2, 3}, w.attesters())
		w.requireBatch(w.client)
		stored := func() (counts []int) {
			for _, h := range hosts {
				require.NoError(t, h.Health())
				counts = append(counts, h.stored(t))
			}
			return counts
		}
		w.run(w.record().RetainHeight - w.height())
		require.Equal(t, []int{2, 1, 1, 1}, stored(), "the backer has the payload too")

		w.catchingUp.Store(true)
		w.run(2 * blocksPerSweep)
		require.Equal(t, []int{2, 1, 1, 1}, stored(), "a node that is behind gets nothing deleted")
		w.catchingUp.Store(false)
		w.run(blocksPerSweep)
		require.Equal(t, []int{0, 0, 0, 0}, stored())
		_, err := w.client.Get(t.Context(), encoding.Root())
		require.ErrorIs(t, err, ErrUnknown)
	})
}

func TestAStandInBacksWhenTheBackersDiskIsFull(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		w.startAll()[0].diskFull.Store(true)
		w.submit(batch)
		w.run(2)
		require.Equal(t, []uint32{1}, w.record().Backers)
		require.Equal(t, []int{1, 2, 3}, w.attesters())
	})
}

func TestAFullDiskNeitherAttestsNorClaims(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		w.start(0)
		w.start(1)
		full := w.start(2)
		full.diskFull.Store(true)
		w.submit(batch)
		w.run(3 * graceBlocks)
		require.Equal(t, []int{0, 1}, w.attesters())
		require.Empty(t, w.record().Claimed)
		require.EqualError(t, full.Health(), "its latest work has failed on: [disk]")

		full.diskFull.Store(false)
		w.run(maxBackoffBlocks + 2)
		require.Equal(t, types.StatusAvailable, w.record().Status)
		require.NoError(t, full.Health())
	})
}

func TestAReaderRebuildsPastAValidatorThatHangs(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		hosts := w.startAll()
		_, encoding := w.submit(batch)
		w.run(2)
		hosts[0].stop()
		hosts[1].stop()
		_, unplug := w.network.Serve(t, "worker-1", http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			<-r.Context().Done()
		}))
		// The order of asking is random.
		for range 10 {
			began := time.Now()
			w.requireBatch(w.client)
			require.LessOrEqual(t, time.Since(began), hedgeInterval)
		}
		unplug()
		hosts[2].stop()
		_, err := w.client.Get(t.Context(), encoding.Root())
		require.ErrorIs(t, err, stripe.ErrTooFewShares)
		require.ErrorContains(t, err, "gave 1 of the 2 needed")
	})
}

func TestAWithheldPieceIsRebuilt(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		w.start(1)
		w.start(2)
		w.start(3)
		w.withholdBatch(1, 2)
		w.run(graceBlocks / 2)
		require.Equal(t, []int{1, 2, 3}, w.attesters())
		require.Empty(t, w.record().Claimed)
	})
}

func TestAClaimIsAnsweredByAttesters(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		w.start(1)
		w.start(2)
		w.start(3).isolated.Store(true)
		w.withholdBatch(1, 2)
		w.run(graceBlocks - 1)
		require.Empty(t, w.record().Claimed)
		w.run(members + 4)
		require.True(t, types.Bitfield(w.record().Claimed).Has(3))
		require.Equal(t, []int{1, 2, 3}, w.attesters())
	})
}

func TestAWorkerThatWasAwayTriesBeforeItClaims(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		w.withholdBatch()
		w.run(2 * graceBlocks)
		w.start(1)
		w.run(graceBlocks/2 - 1)
		require.Empty(t, w.record().Claimed)
		w.run(3)
		require.EqualValues(t, 1, w.record().ClaimedPower)
	})
}

func TestASubmitterHandsOutWhatItsBackerWithholds(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		hosts := w.startAll()
		w.run(1)
		submitter, encoding := w.submit(batch)
		hosts[0].stop()
		c, err := submitter.await(t.Context(), 1, encoding)
		require.NoError(t, err)
		require.Empty(t, c.Claimed)
		require.InDelta(t, c.Height+graceBlocks/2, w.height(), 2)
	})
}

func TestAChallengeThatCannotBeAnsweredIsReported(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		hosts := w.startAll()
		w.submit(batch)
		w.run(2)
		for _, member := range []int{0, 2, 3} {
			hosts[member].stop()
		}
		w.challenge(2)
		challenged := w.start(2)
		w.run(2)
		require.EqualError(t, challenged.Health(), "its latest work has failed on: [answer]", "one piece is too few")
	})
}

func TestALostPieceIsRestoredByAChallengeOrAScrub(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		hosts := w.startAll()
		w.submit(batch)
		w.run(2)
		hosts[2].stop()
		hosts[3].stop()
		w.challenge(2)
		challenged, idle := w.start(2), w.start(3)
		w.run(2)
		require.Empty(t, w.challenges)
		require.Equal(t, []int{1, 0}, []int{challenged.stored(t), idle.stored(t)})
		w.run(int64(time.Duration(DefaultConfig().ScrubInterval) / time.Second))
		require.Equal(t, 1, idle.stored(t))
	})
}

func TestAFishermanProvesAWrongEncoding(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		w.start(1)
		w.start(2)
		w.start(3)
		forged := stripetest.Encode(t, batch, len(batch), w.code)
		honest := forged.Piece(stripe.Span{First: 1, Count: 1})
		forged.Shares[0][0][7] ^= 1
		w.withhold(forged.Root(), len(batch), forged.Piece)
		require.Equal(t, transfer.CodeMismatch, transfer.CodeOf(w.push(1, honest)))
		for member := 1; member < members; member++ {
			require.NoError(t, w.push(member, forged.Piece(stripe.Span{First: member, Count: 1})))
		}
		w.run(2)
		_, err := w.client.Get(t.Context(), forged.Root())
		require.ErrorIs(t, err, ErrWrongEncoding)
		require.Equal(t, types.StatusAvailable, w.record().Status)

		w.start(members, func(c *Config) { c.Fisherman = true })
		w.run(2)
		require.Equal(t, types.StatusInvalid, w.record().Status)
	})
}

func TestAMirrorOutlivesTheValidators(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		hosts := w.startAll()
		w.start(members, func(c *Config) { c.Mirror = true })
		w.submit(batch)
		w.run(2)
		for _, h := range hosts {
			h.stop()
		}
		w.requireBatch(w.newClient("http://worker-4"))
	})
}
