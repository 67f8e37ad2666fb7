package vault_test

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/cockroachdb/pebble/vfs"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
	"github.com/nilchain/nilchain/offchain/s3/internal/vaulttest"
)

// TestAPowerCutLosesNothingAcknowledged takes back all that is not synced, before and after each call that a new
// vault's first round makes.
func TestAPowerCutLosesNothingAcknowledged(t *testing.T) {
	vaulttest.Bubble(t, func(t *testing.T) {
		for step, reached := int64(1), true; reached; step++ {
			disk := vaulttest.Disk{MemFS: vfs.NewStrictMem()}
			s := newStore(t, new(vaulttest.Network), func(c *vault.Config) { c.Disk = disk })
			s.put("inline", 10)
			s.put("in the spool", 100_000)
			s.put("removed", 100_001)
			s.remove("removed")
			synctest.Wait()

			var calls atomic.Int64
			power, cut := context.WithCancel(t.Context())
			s.network.Intercept(func(string, bool) error {
				if calls.Add(1) == step {
					disk.SetIgnoreSyncs(true)
					cut()
				}
				return power.Err()
			})
			reached = s.Flush(power) != nil
			s.stop()
			cut()
			disk.ResetToSyncedState()
			disk.SetIgnoreSyncs(false)
			s.network.Intercept(nil)

			s.start(t.Context())
			s.requireFiles(s.want)
			s.requireSealed()
			s.stop()
			require.True(t, reached || step > 8)
		}
	})
}
