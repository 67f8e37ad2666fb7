package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestSecretsAreNotPublished(t *testing.T) {
	n := sharedDevnet(t)
	item, err := filepath.Glob(filepath.Join(n.home, "keyring-test", "*.info"))
	require.NoError(t, err)
	validator, gateway := n.withRole("validator")[0].Home, n.withRole("gateway")[0].Home
	for path, what := range map[string]string{
		item[0]:                              "part of a keyring",
		filepath.Join(n.home, "devnet.json"): "access token",
		filepath.Join(validator, "config", "priv_validator_key.json"): "a validator's or a node's key",
		filepath.Join(n.withRole("provider")[0].Home, "provider.key"): "a worker's key",
		filepath.Join(gateway, "gateway.toml"):                        "access token",
	} {
		require.Contains(t, n.fails("put", path), what)
	}
	require.Contains(t, n.fails("da", "submit", item[0]), "part of a keyring")
	identity := n.runWithInput(strings.NewReader(n.ok("identity")), "put", "-")
	require.Contains(t, identity.stderr, "an age identity")

	dir := t.TempDir()
	require.NoError(t, os.CopyFS(filepath.Join(dir, ".nilchain", "keyring-test"), os.DirFS(filepath.Dir(item[0]))))
	require.NoError(t, os.WriteFile(filepath.Join(dir, ".env"), []byte(t.Name()), 0o600))
	require.Regexp(t, `"\.nilchain/keyring-test/.*--exclude.*--allow-keys`, n.fails("put", dir))
	archive, err := exec.Command("tar", "c", "-C", dir, ".").Output()
	require.NoError(t, err)
	require.Contains(t, n.runWithInput(strings.NewReader(string(archive)), "put", "-").stderr, "part of a keyring")
	n.ok("put", dir, "--allow-keys", "--dry-run")
	rehearsal := n.run("put", dir, "--exclude", ".nilchain/", "--dry-run")
	require.Contains(t, rehearsal.stderr, `hidden files and folders will be public too: ".env"`)
	require.Equal(t, ".env", strings.Fields(rehearsal.stdout)[1])

	n.ok("put", dir, "--encrypt", "--name", "papers")
	plain, _ := n.randomFile("plain", 100)
	for _, path := range []string{plain, filepath.Dir(plain)} {
		require.Contains(t, n.fails("put", path, "--name", "papers"), "has encrypted data")
	}
	require.Contains(t, n.fails("put", plain, "--name", "papers", "--aggregator", n.Aggregator), "has encrypted data")
	require.Contains(t, n.fails("get", strings.TrimSpace(n.ok("cid", plain)), "-"), "no readable deal")
	n.ok("put", plain, "--name", "papers", "--public", "--dry-run")
}

// Only providers know where a file at an aggregator lies, so their silence does not show that the name is empty.
func TestANameIsGuardedWhileProvidersCannotBeAsked(t *testing.T) {
	n := sharedDevnet(t)
	secret, _ := n.randomFile("secret", 100)
	n.ok("put", secret, "--encrypt", "--name", "packed-papers", "--aggregator", n.Aggregator)
	plain, _ := n.randomFile("plain", 101)
	put := []string{"put", plain, "--name", "packed-papers", "--dry-run", "--allow-private-endpoints=false"}
	require.Regexp(t, `cannot tell whether the name packed-papers has encrypted data.*--public`, n.fails(put...))
	n.ok(append(put, "--public")...)
}
