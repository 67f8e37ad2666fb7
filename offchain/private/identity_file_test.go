package private

import (
	"bytes"
	"crypto/ed25519"
	"encoding/pem"
	"errors"
	"io"
	"strings"
	"testing"

	"filippo.io/age"
	"filippo.io/age/agessh"
	"filippo.io/age/armor"
	"filippo.io/age/plugin"
	"github.com/stretchr/testify/require"
	"golang.org/x/crypto/ssh"
)

func sealTo(t *testing.T, text string, to age.Recipient) []byte {
	var sealed bytes.Buffer
	w, err := age.Encrypt(&sealed, to)
	require.NoError(t, err)
	_, err = io.WriteString(w, text)
	require.NoError(t, errors.Join(err, w.Close()))
	return sealed.Bytes()
}

func armored(t *testing.T, data []byte) string {
	var text strings.Builder
	w := armor.NewWriter(&text)
	_, err := w.Write(data)
	require.NoError(t, errors.Join(err, w.Close()))
	return text.String()
}

// openWith answers any question for a passphrase, unless that is empty.
func openWith(t *testing.T, file, passphrase string, sealed []byte) error {
	ui := &plugin.ClientUI{RequestValue: func(string, string, bool) (string, error) {
		if passphrase == "" {
			return "", errors.New("no terminal")
		}
		return passphrase, nil
	}}
	identities, err := ReadIdentities(strings.NewReader(file), "key.txt", ui)
	if err == nil {
		_, err = Open(t.Context(), &stored{data: sealed}, identities...)
	}
	return err
}

func TestIdentityFilesOfStockAge(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	own, other := identityOf(t, 1), identityOf(t, 2)
	hybrid, err := age.GenerateHybridIdentity()
	require.NoError(t, err)
	scrypt, err := age.NewScryptRecipient("open")
	require.NoError(t, err)
	scrypt.SetWorkFactor(2)
	sshKey := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	sshIdentity, err := agessh.NewEd25519Identity(sshKey)
	require.NoError(t, err)
	plainSSH, err := ssh.MarshalPrivateKey(sshKey, "")
	require.NoError(t, err)
	lockedSSH, err := ssh.MarshalPrivateKeyWithPassphrase(sshKey, "", []byte("open"))
	require.NoError(t, err)
	locked, toOwn := sealTo(t, own.String(), scrypt), sealTo(t, "x", own.Recipient())

	for file, to := range map[string]age.Recipient{
		"\ufeff# two\r\n" + other.String() + "\r\n\r\n " + strings.ToLower(own.String()): own.Recipient(),
		hybrid.String():                       hybrid.Recipient(),
		string(locked):                        own.Recipient(),
		armored(t, locked):                    own.Recipient(),
		string(pem.EncodeToMemory(plainSSH)):  sshIdentity.Recipient(),
		string(pem.EncodeToMemory(lockedSSH)): sshIdentity.Recipient(),
	} {
		require.NoError(t, openWith(t, file, "open", sealTo(t, "x", to)), file)
	}
	for _, c := range [][3]string{
		{"# nothing\n", "", "it has no key"},
		{"\n" + own.Recipient().String(), "", "line 2 is a public key"},
		{own.String()[:70], "", "mistyped or cut short"},
		{"hunter2", "", "does not start with"},
		{string(locked), "", "needs a passphrase, which cannot be asked for: no terminal"},
		{string(locked), "wrong", "that passphrase does not open key.txt"},
		{plugin.EncodeIdentity("absent", nil), "", "needs age-plugin-absent"},
		{"-----BEGIN CERTIFICATE-----", "", "as an SSH key"},
		{other.String(), "", ErrWrongKey.Error()},
	} {
		err := openWith(t, c[0], c[1], toOwn)
		require.ErrorContains(t, err, c[2])
		require.NotContains(t, strings.ToUpper(err.Error()), own.String()[20:40])
	}
	require.ErrorContains(t, openWith(t, own.String(), "", []byte(armored(t, toOwn))), "armored")
}
