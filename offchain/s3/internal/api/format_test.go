package api_test

import (
	"archive/zip"
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
	"github.com/nilchain/nilchain/offchain/s3/internal/vaulttest"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

// openSample returns a worker's folder in format 1, which has two unsealed writes, and the one volume
// that it had sealed. The sample must never change.
func openSample(t *testing.T) (store string, _ *vaulttest.Network) {
	archive, err := zip.OpenReader(filepath.Join("testdata", "format-1.zip"))
	require.NoError(t, err)
	defer archive.Close()
	dir, network := t.TempDir(), new(vaulttest.Network)
	require.NoError(t, os.CopyFS(dir, archive))
	head, err := os.ReadFile(filepath.Join(dir, "head"))
	require.NoError(t, err)
	cid, err := piece.Sum(bytes.NewReader(head))
	require.NoError(t, err)
	require.NoError(t, network.Store(t.Context(), vault.ForWrites, cid, bytes.NewReader(head)))
	require.NoError(t, network.MoveHead(t.Context(), vault.Head{}, cid.String()))
	return filepath.Join(dir, "store"), network
}

func TestFormat1StillOpens(t *testing.T) {
	t.Parallel()
	requireSealed := func(c client) {
		c.do("GET /box/k", "").is(200, "x-amz-meta-m: 1", "x-amz-tagging-count: 1", "x-amz-object-lock-legal-hold: ON").gives("second")
		c.do("GET /box/k?versionId=null", "").gives("first")
		c.anonymous().do("GET /box/parts", "").is(200).gives("part")
		c.do("GET /box?uploads", "").has("Key", "open")
		c.do("GET /box?lifecycle", "").has("ExpiredObjectDeleteMarker", "true")
		c.do("GET /box?cors", "").has("AllowedOrigin", "*")
		c.do("GET /box?acl", "").has("ID", "owner", "alice")
		c.do("GET /box?policy", "").gives(policy("Allow", `"*"`, "s3:GetObject", "box/parts", ""))
		users, err := c.Users()
		require.NoError(t, err)
		require.Len(t, users, 2)
	}
	_, network := openSample(t)
	requireSealed(newServer(t, func(o *options) { o.network = network }))

	c := newServer(t, func(o *options) {
		o.dir, o.network = openSample(t)
		o.vault.Disk = nil
		// Its writes have waited since it was made.
		o.vault.MaxUnsealedAge = 1 << 62
	})
	for _, c := range []client{c, c.rebuilt()} {
		requireSealed(c)
		c.do("GET /box/small", "").gives("unsealed")
		c.do("GET /box/large", "").gives(strings.Repeat("x", 66_000))
	}
}
