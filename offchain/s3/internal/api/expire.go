package api

import (
	"context"
	"time"

	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
)

// expiryBatch keys are looked at in one snapshot, and those that are due are dealt with in one change.
const expiryBatch = 500

// Expire applies every bucket's lifecycle as of a time.
func (s *Server) Expire(ctx context.Context, at time.Time) error {
	var names []string
	if err := s.vault.View(func(tx *vault.Tx) error {
		for name, b := range buckets.Range(tx, "", "") {
			if b.Lifecycle != nil {
				names = append(names, name)
			}
		}
		return nil
	}); err != nil {
		return err
	}
	dueVersions := func(tx *vault.Tx, o object) []func() { return o.dueVersions(tx, at) }
	dueUploads := func(tx *vault.Tx, o object) []func() { return o.dueUploads(tx, at) }
	for _, name := range names {
		if err := expireIn(ctx, s.vault, name, versions, dueVersions); err != nil {
			return err
		}
		if err := expireIn(ctx, s.vault, name, uploads, dueUploads); err != nil {
			return err
		}
	}
	return nil
}

// expireIn goes through the keys that a bucket has in a table. due returns the changes that one calls for.
func expireIn[T any](
	ctx context.Context, v *vault.Vault, name string, table vault.Table[T], due func(*vault.Tx, object) []func(),
) error {
	for from, more := "", true; more && ctx.Err() == nil; {
		var keys []string
		if err := v.View(func(tx *vault.Tx) error {
			b, _ := buckets.Get(tx, name)
			cursor := table.Cursor(tx, name+"\x00")
			defer cursor.Close()
			for n := 0; n < expiryBatch && cursor.Seek(from); n++ {
				key, _ := splitKey(cursor.Key())
				from = key + "\x01"
				if len(due(tx, object{&b, key})) > 0 {
					keys = append(keys, key)
				}
			}
			more = cursor.Seek(from)
			return nil
		}); err != nil {
			return err
		}
		if len(keys) == 0 {
			continue
		}
		// The rules and the objects may have changed since.
		if err := v.Update(ctx, func(tx *vault.Tx) error {
			b, _ := buckets.Get(tx, name)
			for _, key := range keys {
				for _, change := range due(tx, object{&b, key}) {
					change()
				}
			}
			return nil
		}); err != nil {
			return err
		}
	}
	return context.Cause(ctx)
}

// dueVersions spares every version that a lock holds.
func (o object) dueVersions(tx *vault.Tx, at time.Time) (changes []func()) {
	var (
		latest     version
		replaced   time.Time
		seen, kept int
	)
	for _, v := range versions.Range(tx, o.prefix(), "") {
		locked := v.LegalHold == holdOn || v.retainedAt(at)
		if seen == 0 {
			latest = v
		} else if date, id := o.noncurrentExpiry(v, replaced, seen-1); id != "" && !date.After(at) && !locked {
			changes = append(changes, func() { o.remove(tx, v) })
		} else {
			kept++
		}
		seen, replaced = seen+1, v.Modified
	}
	switch date, id := o.expiry(latest); {
	case seen == 0 || id == "" || date.After(at):
	case !latest.Marker:
		changes = append(changes, func() { o.hide(tx, o.bucket.ACL.Owner) })
	case kept == 0:
		changes = append(changes, func() { o.remove(tx, latest) })
	}
	return changes
}

func (o object) dueUploads(tx *vault.Tx, at time.Time) (changes []func()) {
	for uploadID, u := range uploads.Range(tx, o.prefix(), "") {
		if date, id := o.abortDate(u); id != "" && !date.After(at) {
			changes = append(changes, func() { o.dropUpload(tx, uploadID) })
		}
	}
	return changes
}
