package e2e

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/s3"
)

func TestS3StoresAndSeals(t *testing.T) {
	n := sharedDevnet(t)
	owner := n.s3()
	var keys s3.Keys
	owner.json(&keys, "s3", "keys", "add", " alice ")
	require.Contains(t, owner.fails("s3", "keys", "add", "alice"), "exists")
	require.Equal(t, "alice\nowner\n", owner.ok("s3", "keys", "ls"))

	alice := n.s3User(n.S3, keys.AccessKey, keys.SecretKey)
	_, content := n.randomFile("object", 300_000)
	alice.put("/metrics", nil)
	alice.put("/metrics/k", content)
	owner.ok("s3", "flush")
	require.Zero(t, n.metric(n.S3, "nilstore_s3_unsealed_bytes"))
	require.Contains(t, string(n.fetch("GET", n.S3+"/healthz", nil).body), `"unsealed_bytes":0`)
	alice.do("GET", "/metrics/k", nil).requireBody(http.StatusOK, content)
	require.Equal(t, http.StatusForbidden, owner.do("GET", "/metrics/k", nil).status)

	owner.ok("s3", "keys", "rm", "alice")
	require.Equal(t, http.StatusForbidden, alice.do("GET", "/metrics/k", nil).status)
}
