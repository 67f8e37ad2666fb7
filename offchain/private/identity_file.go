package private

import (
	"bytes"
	"crypto"
	"crypto/ed25519"
	"crypto/rsa"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"

	"filippo.io/age"
	"filippo.io/age/agessh"
	"filippo.io/age/armor"
	"filippo.io/age/plugin"
	"golang.org/x/crypto/ssh"

	"github.com/nilchain/nilchain/internal/textfile"
)

// maxIdentityMiB bounds an identity file.
const maxIdentityMiB = 16

// ReadIdentities reads what age takes with -i: lines of its own or of plugins' keys, those encrypted with a
// passphrase, or an SSH key. The name is for errors, which never quote the file. The user is asked for a
// passphrase, and a plugin is run, only when the identity is first tried.
func ReadIdentities(file io.Reader, name string, ui *plugin.ClientUI) ([]age.Identity, error) {
	data, err := io.ReadAll(io.LimitReader(file, maxIdentityMiB<<20+1))
	if err != nil {
		return nil, fmt.Errorf("read %s: %w", name, err)
	}
	f := identityFile{name, ui}
	if bytes.HasPrefix(data, []byte(intro)) {
		return f.locked(func() ([]age.Identity, error) { return f.decrypt(bytes.NewReader(data)) }), nil
	}
	text, err := textfile.Decode(bytes.NewReader(data), name, maxIdentityMiB)
	if err != nil {
		return nil, err
	}
	switch start := bytes.TrimSpace(text); {
	case IsEncrypted(start):
		return f.locked(func() ([]age.Identity, error) { return f.decrypt(armor.NewReader(bytes.NewReader(start))) }),
			nil
	case bytes.HasPrefix(start, []byte("-----BEGIN")):
		return f.parseSSH(start)
	default:
		return f.parseLines(text)
	}
}

type identityFile struct {
	name string
	ui   *plugin.ClientUI
}

func (f identityFile) parseLines(text []byte) (identities []age.Identity, _ error) {
	for i, line := range strings.Split(string(text), "\n") {
		line = strings.ToUpper(strings.TrimSpace(line))
		if line == "" || line[0] == '#' {
			continue
		}
		identity, problem := f.parseLine(line)
		if problem != "" {
			return nil, fmt.Errorf("%s is not an age identity file: line %d %s", f.name, i+1, problem)
		}
		identities = append(identities, identity)
	}
	if len(identities) == 0 {
		return nil, fmt.Errorf("%s is not an age identity file: it has no key", f.name)
	}
	return identities, nil
}

// parseLine drops the library's errors, which may quote the secret.
func (f identityFile) parseLine(line string) (identity age.Identity, problem string) {
	var err error
	switch {
	case strings.HasPrefix(line, "AGE-SECRET-KEY-PQ-1"):
		identity, err = age.ParseHybridIdentity(line)
	case strings.HasPrefix(line, "AGE-SECRET-KEY-1"):
		identity, err = age.ParseX25519Identity(line)
	case strings.HasPrefix(line, "AGE-PLUGIN-"):
		var external *plugin.Identity
		external, err = plugin.NewIdentity(line, f.ui)
		identity = pluginIdentity{external, f.name}
	case strings.HasPrefix(line, "AGE1"), strings.HasPrefix(line, "SSH-"):
		return nil, "is a public key, and decrypting takes the secret one"
	default:
		return nil, "does not start with AGE-SECRET-KEY-, AGE-PLUGIN- or #"
	}
	if err != nil {
		return nil, "has a key that is mistyped or cut short"
	}
	return identity, ""
}

func (f identityFile) parseSSH(text []byte) ([]age.Identity, error) {
	key, err := ssh.ParseRawPrivateKey(text)
	if _, encrypted := errors.AsType[*ssh.PassphraseMissingError](err); !encrypted {
		return f.fromSSH(key, err)
	}
	return f.locked(func() ([]age.Identity, error) {
		passphrase, err := f.passphrase()
		if err != nil {
			return nil, err
		}
		return f.fromSSH(ssh.ParseRawPrivateKeyWithPassphrase(text, []byte(passphrase)))
	}), nil
}

func (f identityFile) fromSSH(key crypto.PrivateKey, err error) ([]age.Identity, error) {
	var identity age.Identity
	switch key := key.(type) {
	case nil:
	case *ed25519.PrivateKey:
		identity, err = agessh.NewEd25519Identity(*key)
	case ed25519.PrivateKey:
		identity, err = agessh.NewEd25519Identity(key)
	case *rsa.PrivateKey:
		identity, err = agessh.NewRSAIdentity(key)
	default:
		err = errors.New("age takes only Ed25519 and RSA keys")
	}
	if err != nil {
		return nil, fmt.Errorf("cannot use %s as an SSH key: %w", f.name, err)
	}
	return []age.Identity{identity}, nil
}

func (f identityFile) passphrase() (string, error) {
	passphrase, err := f.ui.RequestValue("", fmt.Sprintf("Passphrase for %s:", f.name), true)
	if err != nil {
		return "", fmt.Errorf("%s needs a passphrase, which cannot be asked for: %w", f.name, err)
	}
	return passphrase, nil
}

func (f identityFile) decrypt(sealed io.Reader) ([]age.Identity, error) {
	passphrase, err := f.passphrase()
	if err != nil {
		return nil, err
	}
	key, err := age.NewScryptIdentity(passphrase)
	if err == nil {
		sealed, err = age.Decrypt(sealed, key)
	}
	if err != nil {
		return nil, fmt.Errorf("that passphrase does not open %s", f.name)
	}
	text, err := textfile.Decode(sealed, f.name, maxIdentityMiB)
	if err != nil {
		return nil, err
	}
	return f.parseLines(text)
}

func (identityFile) locked(unlock func() ([]age.Identity, error)) []age.Identity {
	return []age.Identity{lockedIdentity(sync.OnceValues(unlock))}
}

// lockedIdentity stands for those behind a passphrase.
type lockedIdentity func() ([]age.Identity, error)

func (unlock lockedIdentity) Unwrap(stanzas []*age.Stanza) ([]byte, error) {
	identities, err := unlock()
	if err != nil {
		return nil, &identityError{err}
	}
	for _, identity := range identities {
		if fileKey, err := identity.Unwrap(stanzas); !errors.Is(err, age.ErrIncorrectIdentity) {
			return fileKey, err
		}
	}
	return nil, age.ErrIncorrectIdentity
}

type pluginIdentity struct {
	*plugin.Identity
	file string
}

func (p pluginIdentity) Unwrap(stanzas []*age.Stanza) ([]byte, error) {
	fileKey, err := p.Identity.Unwrap(stanzas)
	if err != nil && !errors.Is(err, age.ErrIncorrectIdentity) {
		return nil, &identityError{fmt.Errorf("the key in %s needs age-plugin-%s: %w", p.file, p.Name(), err)}
	}
	return fileKey, err
}

// identityError is the failure of an identity itself, for which the encrypted file is not to blame.
type identityError struct{ error }

func (e *identityError) Unwrap() error { return e.error }
