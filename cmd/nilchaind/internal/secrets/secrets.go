// Package secrets recognises the keys and tokens that this program writes, so that no command publishes them by
// accident. It goes by content where it can, and so also knows most copies under other names.
package secrets

import (
	"archive/tar"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/cosmos/go-bip39"
	"github.com/pelletier/go-toml/v2"

	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/internal/textfile"
)

const (
	// Any file up to smallBytes is looked into, and one of settings up to settingsBytes.
	smallBytes, settingsBytes = 16 << 10, 1 << 20
	// noteBytes bounds a file that is searched for a recovery phrase, which takes longest.
	noteBytes = 2 << 10
	// keyringItem starts each key in a keyring on disk: a token whose header names its cipher and then its date.
	keyringItem = "eyJhbGciOiJQQkVTMi1IUzI1NitBMTI4S1ciLCJjcmVhdGVkIjoi"
	// maxNamed is how many files an error names.
	maxNamed = 5
)

var (
	ageKey  = regexp.MustCompile(`(?m)(^|"identity": ?")\s*AGE-SECRET-KEY-(PQ-)?1[0-9A-Z]{58}`)
	hexName = regexp.MustCompile(`(?i)\.(key|seed)\b`)
	phrase  = regexp.MustCompile(`(?:[a-z]{3,8}\s+){11,}[a-z]{3,8}`)
)

// Secret is a file that must not be public.
type Secret struct {
	Path string
	// What completes "it is".
	What string
}

// In returns the secret that a file is, or those that it has if it is a tar archive. What cannot be read has none,
// as it cannot be stored either.
func In(path string, content io.ReaderAt, size int64) []Secret {
	if what := identify(path, io.NewSectionReader(content, 0, size), size); what != "" {
		return []Secret{{path, what}}
	}
	return nil
}

// InArchive is In that also looks into an uncompressed tar archive.
func InArchive(path string, content io.ReaderAt, size int64) (found []Secret) {
	members := tar.NewReader(io.NewSectionReader(content, 0, size))
	for {
		header, err := members.Next()
		if err != nil {
			break
		}
		if what := identify(header.Name, members, header.Size); what != "" && header.Typeflag == tar.TypeReg {
			found = append(found, Secret{header.Name + " in " + path, what})
		}
	}
	if len(found) > 0 {
		return found
	}
	return In(path, content, size)
}

func identify(path string, content io.Reader, size int64) string {
	name := filepath.Base(path)
	isSettings := slices.Contains([]string{"devnet.json", "gateway.toml", "client.toml"}, name)
	if size == 0 || size > settingsBytes || size > smallBytes && !isSettings {
		return ""
	}
	data := make([]byte, size)
	if _, err := io.ReadFull(content, data); err != nil {
		return ""
	}
	// An editor may have saved it in another encoding.
	if bytes.HasPrefix(data, []byte("\xef\xbb\xbf")) || bytes.HasPrefix(data, []byte("\xff\xfe")) {
		data, _ = textfile.Decode(bytes.NewReader(data), name, 1)
	}
	data = bytes.TrimSpace(data)
	switch {
	case bytes.HasPrefix(data, []byte(keyringItem)), name == "keyhash" && bytes.HasPrefix(data, []byte("$2a$")):
		return "part of a keyring"
	case bytes.HasPrefix(data, []byte("-----BEGIN TENDERMINT PRIVATE KEY-----")):
		return "an exported key"
	case bytes.Contains(data, []byte("AGE-SECRET-KEY-")) && ageKey.Match(data):
		return "an age identity"
	case hexName.MatchString(name) && isHexKey(data):
		return "a worker's key"
	case name == "aggregator.token", isSettings && hasToken(name, data):
		return "a file with a worker's access token"
	case len(data) <= noteBytes && hasPhrase(data):
		return "a recovery phrase"
	default:
		return identifyJSON(name, data)
	}
}

func isHexKey(text []byte) bool {
	key, err := human.ParseHex(string(text))
	return err == nil && len(key) == 32
}

func hasToken(name string, text []byte) bool {
	var settings struct {
		Token      string `toml:"token"`
		Aggregator string `toml:"aggregator-token"`
	}
	return strings.HasSuffix(name, ".toml") && toml.Unmarshal(text, &settings) == nil &&
		settings.Token+settings.Aggregator != ""
}

// hasPhrase looks for the words of a phrase in a row, with a valid checksum.
func hasPhrase(text []byte) bool {
	for _, run := range phrase.FindAll(text, -1) {
		words, first := strings.Fields(string(run)), 0
		for end := range words {
			if _, listed := bip39.ReverseWordMap[words[end]]; !listed {
				first = end + 1
			}
			for length := 12; length <= min(end+1-first, 24); length += 3 {
				if _, err := bip39.MnemonicToByteArray(strings.Join(words[end+1-length:end+1], " ")); err == nil {
					return true
				}
			}
		}
	}
	return false
}

func identifyJSON(name string, text []byte) string {
	var fields struct {
		Key struct {
			Type, Value string
		} `json:"priv_key"`
		Token, URL   string
		GatewayToken string `json:"gateway_token"`
		S3SecretKey  string `json:"s3_secret_key"`
		ReadingKey   string `json:"reading_key_seed"`
	}
	switch {
	case !bytes.HasPrefix(text, []byte("{")) || json.Unmarshal(text, &fields) != nil:
		return ""
	case strings.Contains(fields.Key.Type, "/PrivKey") && fields.Key.Value != "":
		return "a validator's or a node's key"
	case fields.ReadingKey != "":
		return "a reading key"
	case fields.GatewayToken+fields.S3SecretKey != "", name == "admin.json" && fields.Token != "" && fields.URL != "":
		return "a file with a worker's access token"
	default:
		return ""
	}
}

// Refuse returns nil for no secrets. Otherwise its error names the first few, and ends with the ways on.
func Refuse(found []Secret, advice string) error {
	if len(found) == 0 {
		return nil
	}
	var parts []string
	for _, secret := range found[:min(len(found), maxNamed)] {
		parts = append(parts, fmt.Sprintf("%q is %s", secret.Path, secret.What))
	}
	if more := len(found) - maxNamed; more > 0 {
		parts = append(parts, fmt.Sprintf("%d more files are secret", more))
	}
	return fmt.Errorf(
		"nothing was stored, since anyone could read it: %s (%s, or pass --%s to publish it all the same)",
		strings.Join(parts, "; "), advice, Flag)
}

// Flag lets a command publish secrets.
const Flag = "allow-keys"

// FlagUsage is its help.
const FlagUsage = "store it in public even if it has keys, tokens or a recovery phrase"
