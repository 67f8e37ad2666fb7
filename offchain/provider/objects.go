package provider

import (
	"context"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/pack"
)

// objects is what the provider asks of a disk: an ordered map whose changes are synced when they
// return. Its contracts and errors are those of pack.Store.
type objects interface {
	Put(key, value []byte) error
	Delete(keys [][]byte) error
	ReadAt(key, p []byte, off int64) (int, error)
	Keys(prefix, after []byte, limit int) ([][]byte, error)
	Collect(ctx context.Context) (pack.CollectStats, error)
	Stat() (pack.Stats, error)
	Close() error
}

type packObjects struct{ *pack.Store }

func openPack(home string, config Config) (packObjects, error) {
	options := pack.Options{ChunkSize: int64(config.ChunkSize), CollectRate: int64(config.CollectRate), Rolling: config.ArchiveDir == ""}
	if config.CollectRate == 0 {
		options.CollectRate = -1
	}
	if !options.Rolling {
		options.ArchiveDir = worker.InHome(home, config.ArchiveDir)
	}
	store, err := pack.Open(worker.InHome(home, config.Store), options)
	return packObjects{store}, err
}

func (o packObjects) Put(key, value []byte) error {
	var batch pack.Batch
	batch.Put(key, value)
	return o.Commit(&batch)
}

func (o packObjects) Delete(keys [][]byte) error {
	var batch pack.Batch
	for _, key := range keys {
		batch.Delete(key)
	}
	return o.Commit(&batch)
}
