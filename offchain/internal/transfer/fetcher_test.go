package transfer

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

func TestReadFetchesOnlyTheBlobsOfItsRange(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const blob = mdu.BlobUserBytes
		for _, c := range []struct{ offset, length, blobs int }{
			{0, 0, 0}, {5, 0, 0}, {0, 1, 1}, {0, blob, 1}, {0, blob + 1, 2}, {blob - 1, 2, 2}, {blob, blob, 1},
			{mdu.RowUserBytes - 1, 2, 2}, {3*blob + 7, 20 * blob, 21}, {mdu.UserBytes - 1, 1, 1}, {0, mdu.UserBytes, 64},
		} {
			s := newSwarm(t, fullMDU(), nil)
			s.requireRead(t, c.offset, c.length)
			require.EqualValues(t, c.blobs*kzg.BlobSize, s.served.Load(), "%+v", c)
			require.Zero(t, s.msms.Load())
		}
	})
}

func TestReadRefusesRangesOutsideTheMDU(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSwarm(t, fullMDU(), nil)
		for _, c := range []struct{ size, offset int }{{100, -1}, {100, 91}, {mdu.UserBytes + 1, 0}} {
			require.ErrorContains(t, s.Read(t.Context(), 0, &s.MDU.Header, c.size, make([]byte, 10), c.offset), "not within")
		}
	})
}

func TestReadSurvivesFourBadProviders(t *testing.T) {
	for name, c := range map[string]struct {
		behave behaviour
		cause  error
	}{
		"dead": {dead, nil}, "hung": {hung, ErrSlow}, "lying": {lying, ErrWrongData},
		"garbling": {garbling, ErrWrongData}, "truncating": {truncating, nil},
	} {
		for _, slots := range [][]mdu.Slot{{0, 3, 4, 7}, {2, 8, 9, 10}} {
			t.Run(fmt.Sprintf("%s%d", name, slots), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					bad := map[mdu.Slot]behaviour{}
					for _, slot := range slots {
						bad[slot] = c.behave
					}
					s := newSwarm(t, fullMDU(), bad)
					s.requireRead(t, 0, mdu.UserBytes)
					require.Subset(t, s.blamed(c.cause), slots)
					require.Subset(t, slots, s.blamed(ErrWrongData), "an honest provider is called a liar")
					if c.cause != ErrWrongData || slots[1].IsData() { //nolint:errorlint // a table entry, not a result
						require.Zero(t, s.msms.Load(), "KZG was used though no parity was wrong")
					}
				})
			})
		}
	}
}

func TestRandomRangesWithRandomFailures(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		random := rand.New(rand.NewPCG(1, 2))
		for range 20 {
			bad := map[mdu.Slot]behaviour{}
			for _, slot := range random.Perm(mdu.Slots)[:4] {
				bad[mdu.Slot(slot)] = []behaviour{dead, lying, garbling, truncating, damaged(random.IntN(mdu.Rows))}[random.IntN(5)]
			}
			s := newSwarm(t, fullMDU(), bad)
			for range 3 {
				offset := random.IntN(mdu.UserBytes)
				s.requireRead(t, offset, random.IntN(min(mdu.UserBytes-offset, 3*mdu.RowUserBytes)))
			}
		}
	})
}

func TestALiarIsNotAskedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSwarm(t, fullMDU(), map[mdu.Slot]behaviour{1: lying})
		s.requireRead(t, 0, mdu.RowUserBytes)
		s.served.Store(0)
		s.requireRead(t, mdu.RowUserBytes, mdu.RowUserBytes)
		_, err := s.Header(t.Context(), 1, s.MDU.Header.Roots())
		require.NoError(t, err)
		require.EqualValues(t, 1, s.requests[1].Load())
		require.EqualValues(t, mdu.DataSlots*kzg.BlobSize, s.served.Load())
	})
}

func TestShunnedProvidersAreTheLastResort(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var recovered atomic.Bool
		bad := map[mdu.Slot]behaviour{}
		for slot := range mdu.Slot(5) {
			bad[slot] = func(w http.ResponseWriter, r *http.Request, honest http.Handler) {
				if !recovered.Load() {
					dead(w, r, honest)
				}
				honest.ServeHTTP(w, r)
			}
		}
		s := newSwarm(t, fullMDU(), bad)
		require.Error(t, s.Read(t.Context(), 0, &s.MDU.Header, len(s.data), make([]byte, 1), 0))
		recovered.Store(true)
		s.requireRead(t, 0, mdu.UserBytes)
	})
}

func TestDamageInDifferentRowsOfManyShards(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		bad := map[mdu.Slot]behaviour{}
		for slot := range mdu.Slot(mdu.Slots) {
			bad[slot] = damaged(int(slot) % mdu.Rows)
		}
		newSwarm(t, fullMDU(), bad).requireRead(t, 0, mdu.UserBytes)
	})
}

func TestFiveFailuresAreEachNamed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSwarm(t, fullMDU(), map[mdu.Slot]behaviour{0: lying, 2: dead, 9: lying})
		s.stops[5]()
		s.sources[11] = Source{}
		err := s.Read(t.Context(), 3, &s.MDU.Header, len(s.data), make([]byte, len(s.data)), 0)
		require.ErrorAs(t, err, new(*UnavailableError))
		require.ErrorIs(t, err, ErrWrongData)
		for _, text := range []string{"MDU 3 of deal 7", "provider-0 at", "provider-2 at", "provider-5 at", "provider-9 at", "slot 11 has no provider"} {
			require.ErrorContains(t, err, text)
		}
	})
}

func TestEmptyBlobsAreNotFetched(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSwarm(t, encode(1000), map[mdu.Slot]behaviour{0: dead})
		s.requireRead(t, 0, 1000)
		require.EqualValues(t, kzg.BlobSize, s.served.Load(), "one parity blob is enough")
	})
}

func TestDataBeyondTheSizeIsRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSwarm(t, encode(mdu.BlobUserBytes+1000), nil)
		for _, size := range []int{1000, mdu.BlobUserBytes, mdu.BlobUserBytes + 999} {
			require.ErrorIs(t, s.Read(t.Context(), 0, &s.MDU.Header, size, make([]byte, 1), size-1), ErrInconsistent)
		}
		require.Empty(t, s.blamed(ErrWrongData))
	})
}

func TestAContradictoryHeaderBlamesNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSwarm(t, fullMDU(), map[mdu.Slot]behaviour{0: dead})
		header := s.MDU.Header
		header.BlobRoots[0][0] ^= 1
		require.ErrorIs(t, s.Read(t.Context(), 0, &header, len(s.data), make([]byte, 1), 0), ErrInconsistent)
		require.Empty(t, s.blamed(ErrWrongData))
	})
}

func TestShardRepairsEverySlot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for slot := range mdu.Slot(mdu.Slots) {
			s := newSwarm(t, fullMDU(), map[mdu.Slot]behaviour{(slot + 1) % mdu.Slots: lying, (slot + 5) % mdu.Slots: dead, (slot + 8) % mdu.Slots: garbling})
			s.sources[slot] = Source{}
			got := new(mdu.Shard)
			require.NoError(t, s.Shard(t.Context(), 0, &s.MDU.Header, slot, got))
			require.True(t, *got == s.Shards[slot], "slot %d", slot)
		}
	})
}

func TestWantedParityIsVerified(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSwarm(t, fullMDU(), map[mdu.Slot]behaviour{9: lying})
		var want Grid
		want[2][8], want[5][9] = new(kzg.Blob), new(kzg.Blob)
		require.NoError(t, s.Blobs(t.Context(), 0, &s.MDU.Header, &want))
		require.True(t, *want[2][8] == s.Shards[8][2] && *want[5][9] == s.Shards[9][5])
	})
}

func TestHeader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		wrongRoot := rewriting(func(body []byte) []byte {
			body[len(body)-2] ^= 1
			return body
		})
		s := newSwarm(t, fullMDU(), map[mdu.Slot]behaviour{0: lying, 1: wrongRoot, 2: garbling, 3: truncating, 4: dead, 5: hung})
		roots := s.MDU.Header.Roots()
		header, err := s.Header(t.Context(), 0, roots)
		require.NoError(t, err)
		require.Equal(t, s.MDU.Header, *header)
		require.Subset(t, []mdu.Slot{0, 1, 2}, s.blamed(ErrWrongData))

		s = newSwarm(t, fullMDU(), nil)
		roots.Commitments[0] ^= 1
		_, err = s.Header(t.Context(), 0, roots)
		require.ErrorAs(t, err, new(*UnavailableError))
		require.Len(t, s.blamed(ErrWrongData), mdu.Slots)
	})
}

func TestCancellingBlamesNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		bad := map[mdu.Slot]behaviour{}
		for slot := range mdu.Slot(mdu.Slots) {
			bad[slot] = func(w http.ResponseWriter, r *http.Request, honest http.Handler) {
				cancel()
				hung(w, r, honest)
			}
		}
		s := newSwarm(t, fullMDU(), bad)
		require.ErrorIs(t, s.Read(ctx, 0, &s.MDU.Header, len(s.data), make([]byte, 1), 0), context.Canceled)
		_, err := s.Header(ctx, 0, s.MDU.Header.Roots())
		require.ErrorIs(t, err, context.Canceled)
		require.Empty(t, s.Faults())
	})
}

// Five slots have a standby that has attested and serves nothing, and a suspect holder that serves.
func TestSpareIsAskedWhenItsSourceFails(t *testing.T) {
	for name, behave := range map[string]behaviour{"dead": dead, "lying": lying} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := newSwarm(t, fullMDU(), map[mdu.Slot]behaviour{0: behave, 1: behave, 2: behave, 8: behave, 9: behave})
				spares := newSwarm(t, fullMDU(), nil)
				s.client = NewClient(Options{Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
					if host, spare := strings.CutPrefix(address, "spare-"); spare {
						return spares.network.Dial(ctx, network, host)
					}
					return s.network.Dial(ctx, network, address)
				}})
				for slot := range s.sources {
					s.sources[slot].Spare.Provider, s.sources[slot].Spare.Endpoint = "spare", fmt.Sprint("http://spare-provider-", slot)
				}
				s.requireRead(t, 0, len(s.data))
				require.Zero(t, spares.requests[3].Load())
			})
		})
	}
}

func TestSuspectIsAskedOnlyWhenNeeded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for suspects, asked := range map[int]int64{4: 0, 5: 1} {
			s := newSwarm(t, fullMDU(), nil)
			s.Pace = Thrifty
			for slot := range suspects {
				s.sources[slot].Suspect = true
			}
			s.requireRead(t, 0, len(s.data))
			require.Equal(t, asked, s.requests[0].Load()+s.requests[1].Load())
			require.EqualValues(t, mdu.DataSlots*mdu.ShardSize, s.served.Load())
		}
	})
}

// Each blob takes longer than the patience of a fetcher that knows nothing yet.
func TestSlowLinkIsNotHedgedButAStarvedDownloadIs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, starved := range []map[mdu.Slot]behaviour{nil, {3: hung}} {
			var crossed atomic.Int64
			behaviours, link := map[mdu.Slot]behaviour{}, rate.NewLimiter(24e6/8, 16<<10)
			for slot := range mdu.Slot(mdu.Slots) {
				behaviours[slot] = throttled(link, &crossed)
			}
			maps.Copy(behaviours, starved)
			s := newSwarm(t, fullMDU(), behaviours)
			const reads, length = 4, 2 * mdu.RowUserBytes
			var group errgroup.Group
			for range reads {
				group.Go(func() error { return s.Read(t.Context(), 0, &s.MDU.Header, mdu.UserBytes, make([]byte, length), 0) })
			}
			require.NoError(t, group.Wait())
			require.Less(t, float64(crossed.Load()), 1.05*reads*length)
			require.Len(t, s.blamed(nil), len(starved))
		}
	})
}

func TestASilentProviderCostsOneWait(t *testing.T) {
	for pace, wait := range map[Pace]time.Duration{Hurried: firstPatience, Thrifty: thriftyPatience} {
		synctest.Test(t, func(t *testing.T) {
			s := newSwarm(t, fullMDU(), map[mdu.Slot]behaviour{0: hung})
			s.Pace = pace
			began := time.Now()
			s.requireRead(t, 0, 1)
			require.InDelta(t, wait, time.Since(began), float64(minPatience/8))
			began = time.Now()
			s.requireRead(t, 0, 1)
			require.Zero(t, time.Since(began), "it is shunned")
		})
	}
}

func TestCommittedRowIsCheckedByKZG(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSwarm(t, fullMDU(), map[mdu.Slot]behaviour{0: lying, 1: hung, 2: dead, 9: garbling})
		blobs, err := s.CommittedRow(t.Context(), 0, &s.MDU.Header, 2)
		require.NoError(t, err)
		for slot, blob := range blobs {
			require.True(t, *blob == s.Shards[slot][2], "slot %d", slot)
		}
		s.stops[3]()
		_, err = s.CommittedRow(t.Context(), 0, &s.MDU.Header, 2)
		require.ErrorContains(t, err, "too few providers can serve row 2")
		require.Equal(t, []mdu.Slot{0, 9}, s.blamed(ErrWrongData))
	})
}
