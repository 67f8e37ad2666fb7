package secrets

import (
	"archive/tar"
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"filippo.io/age"
	"github.com/cosmos/go-bip39"
	"github.com/stretchr/testify/require"
)

func whatIs(path, content string) string {
	for _, secret := range In(path, strings.NewReader(content), int64(len(content))) {
		return secret.What
	}
	return ""
}

// The end-to-end tests try the files that the program itself writes.
func TestSecretsAreKnownAsPeopleKeepThem(t *testing.T) {
	identity, err := age.GenerateX25519Identity()
	require.NoError(t, err)
	words, err := bip39.NewMnemonic(bytes.Repeat([]byte{7}, 32))
	require.NoError(t, err)
	hexKey := strings.Repeat("ab", 32)
	for _, c := range [][3]string{
		{"notes.txt", "\ufeff# mine\r\n " + identity.String() + "\r\n", "an age identity"},
		{"id.json", `{"identity":"` + identity.String() + `"}`, "an age identity"},
		{"notes.txt", "about my wallet\n\n" + strings.Replace(words, " ", "\n", 5) + "\nand that is all", "a recovery phrase"},
		{"me.json", `{"name":"me","mnemonic":"` + words + `"}`, "a recovery phrase"},
		{"old/provider.key.bak", "0x" + hexKey + "\n", "a worker's key"},
		{"copy", `{"priv_key": {"type": "tendermint/PrivKeyEd25519", "value": "AA=="}}`, "a validator's or a node's key"},
		{"client.toml", `aggregator-token = "abc"`, "a file with a worker's access token"},
		{"client.toml", `aggregator-token = ""`, ""},
		{"file.sha256", hexKey, ""},
		{"doc.md", "Lines start with AGE-SECRET-KEY-1, and keys with -----BEGIN TENDERMINT PRIVATE KEY-----", ""},
		{"genesis.json", `{"pub_key": {"type": "tendermint/PubKeyEd25519", "value": "AA=="}}`, ""},
		{"chant", strings.Repeat("abandon ", 12), ""},
	} {
		require.Equal(t, c[2], whatIs(c[0], c[1]), c[1])
	}
}

func TestTarArchiveIsLookedInto(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(dir, "big"), make([]byte, 100_000), 0o600))
	require.NoError(t, os.WriteFile(filepath.Join(dir, "s3.key"), bytes.Repeat([]byte("0f"), 32), 0o600))
	var data bytes.Buffer
	w := tar.NewWriter(&data)
	require.NoError(t, w.AddFS(os.DirFS(dir)))
	require.NoError(t, w.Close())
	found := InArchive("home.tar", bytes.NewReader(data.Bytes()), int64(data.Len()))
	require.Equal(t, []Secret{{"s3.key in home.tar", "a worker's key"}}, found)
}
