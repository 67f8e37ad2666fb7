package devnet

import (
	"path/filepath"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/s3"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// s3SealBlocks is how long a devnet's S3 worker lets a write wait for others.
const s3SealBlocks = 10

var s3Role = role{
	name:    s3.Name,
	command: []string{s3.Name, "start"},
	ports:   []string{portHTTP},
	// With too few providers for a deal it could seal nothing.
	count:    func(s shape) int { return min(s.Providers/mdu.Slots, 1) },
	settings: settingsFor(s3.Settings()),
	setUp:    setUpS3,
}

func setUpS3(l *layout, m *member) (err error) {
	config := s3.DefaultConfig()
	if config.ChainConfig, err = l.addPayer(m); err != nil {
		return err
	}
	config.Listen, config.DailyBudget = m.hostPort(portHTTP), operatorBalance/10
	config.SealAge = min(config.SealAge, worker.Duration(s3SealBlocks*l.Shape.BlockTime))
	return s3.Settings().Write(l.home(m), config)
}

// s3Access returns the address and keys of the S3 worker among the homes in dir, or empty strings if there is none.
func (p *plan) s3Access(dir string) (url, accessKey, secretKey string) {
	for _, m := range p.withRole(s3.Name) {
		if keys, err := s3.FirstKeys(filepath.Join(dir, m.Name)); err == nil {
			return m.url(portHTTP), keys.AccessKey, keys.SecretKey
		}
	}
	return "", "", ""
}
