package mdufolder

import (
	"context"
	"errors"
	"fmt"

	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

// Verify checks the headers against the CID and each shard alone against its
// header, as a provider would. Bad shards are in the report; an error means
// that the manifest or a header is bad, so that shards cannot be judged.
func Verify(ctx context.Context, c kzg.Committer, dir string) (Report, error) {
	report, roots, err := open(dir)
	if err != nil {
		return Report{}, err
	}
	count := uint64(len(roots))
	err = pipeline[decodeJob]{
		start: func(_ *decodeJob, index uint64) (bool, error) { return index < count, nil },
		work: func(job *decodeJob, index uint64) error {
			if err := job.open(dir, index, roots[index], report.Slots); err != nil {
				return err
			}
			if err := job.checkShards(c); err != nil || index < count-1 {
				return err
			}
			// Only the last MDU's bytes can show that the CID has the true size.
			if err := job.decode(c, report.CID.Size); errors.Is(err, errPadding) {
				return err
			}
			return nil
		},
		finish: func(job *decodeJob) error {
			report.Faults = append(report.Faults, job.faults()...)
			return nil
		},
	}.run(ctx)
	return report, err
}

func (j *decodeJob) checkShards(c kzg.Committer) error {
	checker, err := j.mdu.Header.Checker()
	if err != nil {
		return fmt.Errorf("%s: %w", headerPath(j.dir, j.index), err)
	}
	for slot := range j.slots {
		if shard := j.shard(slot); shard != nil {
			if err := checker.CheckShard(c, slot, shard); errors.Is(err, mdu.ErrMismatch) {
				j.blame(slot, err)
			} else if err != nil {
				return err
			}
		}
	}
	return nil
}
