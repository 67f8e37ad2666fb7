package api

import (
	"slices"
	"strconv"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
)

var (
	errNoSuchKey    = s3error.Missing("NoSuchKey", "The specified key does not exist.")
	errEmptyVersion = s3error.Argument("A version id cannot be empty.")
)

// store opens the bucket and the version that a request names. A method that takes an action demands that in the
// same transaction, so that no change of access can come between.
type store struct {
	r     *request
	w     *response
	guard guard
	vault *vault.Vault
	// ackNetwork has a change wait until it is sealed.
	ackNetwork bool
}

// bucketWork is done in a transaction, with the bucket as that has it.
type bucketWork func(*vault.Tx, *bucket) error

func findBucket(tx *vault.Tx, name, expectedOwner string) (*bucket, error) {
	b, found := buckets.Get(tx, name)
	switch {
	case !found:
		return nil, s3error.Missing("NoSuchBucket", "The specified bucket does not exist.")
	case expectedOwner != "" && access.User(expectedOwner) != b.ACL.Owner:
		return nil, s3error.Denied("The bucket has another owner than was expected.")
	}
	return &b, nil
}

func (s store) inBucket(work bucketWork, actions ...access.Action) func(*vault.Tx) error {
	return func(tx *vault.Tx) error {
		b, err := findBucket(tx, s.r.Bucket, s.r.Header.Get("X-Amz-Expected-Bucket-Owner"))
		if err != nil {
			return err
		}
		if b.CORS != nil {
			// Even without an Origin, or a cache would give this answer to a page that needs the CORS headers.
			s.w.set("Vary", corsVary)
		}
		if err := s.guard.authorizeBucket(b, actions...); err != nil {
			return err
		}
		return work(tx, b)
	}
}

// view reads from the request's bucket, if the user may take the actions on that.
func (s store) view(read bucketWork, actions ...access.Action) error {
	return s.vault.View(s.inBucket(read, actions...))
}

// update is view for a change. Whatever the change depends on has to be checked in it, access to objects too.
func (s store) update(change bucketWork, actions ...access.Action) error {
	return s.commit(s.inBucket(change, actions...))
}

// commit returns once a change may be acknowledged.
func (s store) commit(change func(*vault.Tx) error) error {
	if err := s.vault.Update(s.r.ctx, change); err != nil {
		return err
	}
	s.w.settle = nil
	if s.ackNetwork {
		return s.vault.Flush(s.r.ctx)
	}
	return nil
}

func (s store) readBucket(actions ...access.Action) (found *bucket, _ error) {
	err := s.view(func(_ *vault.Tx, b *bucket) error { found = b; return nil }, actions...)
	return found, err
}

// changeBucket edits the bucket's own record.
func (s store) changeBucket(action access.Action, edit bucketWork) error {
	return s.update(func(tx *vault.Tx, b *bucket) error {
		err := edit(tx, b)
		if err == nil {
			buckets.Set(tx, b.Name, *b)
		}
		return err
	}, action)
}

// findVersion returns a version, not a delete marker, on which the user may take the actions. Of the subject it takes
// the object, the version's id and what is set.
func (s store) findVersion(tx *vault.Tx, on subject, actions ...access.Action) (version, error) {
	v, found, err := on.find(tx, on.versionID)
	if err != nil {
		return v, err
	}
	if found && !v.Marker {
		on.acl, on.tags = &v.ACL, v.Tags
		return v, s.guard.authorize(on, actions...)
	}
	// Only who may list the bucket learns that a key is not in it.
	denied := func(a access.Action) bool { return s.guard.denies(a, on) }
	if slices.ContainsFunc(actions, denied) || s.guard.authorizeBucket(on.bucket, access.ListBucket) != nil {
		return v, errDenied
	}
	s.w.set("x-amz-delete-marker", strconv.FormatBool(found))
	if found {
		s.w.set("x-amz-version-id", v.id())
	}
	switch {
	case on.versionID == "":
		return v, errNoSuchKey
	case !found:
		return v, s3error.Missing("NoSuchVersion", "The specified version does not exist.")
	}
	s.w.set("Last-Modified", httpTime(v.Modified))
	s.w.set("Allow", "DELETE")
	return v, errMethod
}

// target returns the version that the request names, and has the answer say which that is.
func (s store) target(tx *vault.Tx, b *bucket, sets attributes, actions ...access.Action) (version, error) {
	id := s.r.Query.Get("versionId")
	if id == "" && s.r.Query.Has("versionId") {
		return version{}, errEmptyVersion
	}
	v, err := s.findVersion(tx, subject{object: object{b, s.r.Key}, versionID: id, sets: sets}, actions...)
	if err == nil && b.Versioning != neverVersioned {
		s.w.set("x-amz-version-id", v.id())
	}
	return v, err
}

func (s store) readVersion(action access.Action) (found *bucket, v version, _ error) {
	err := s.view(func(tx *vault.Tx, b *bucket) (err error) {
		found = b
		v, err = s.target(tx, b, attributes{}, action)
		return err
	})
	return found, v, err
}

// changeVersion edits the version that the request names. A policy sees what it sets.
func (s store) changeVersion(a access.Action, sets attributes, edit func(*vault.Tx, object, *version) error) error {
	return s.update(func(tx *vault.Tx, b *bucket) error {
		v, err := s.target(tx, b, sets, a)
		if err != nil {
			return err
		}
		o := object{b, s.r.Key}
		err = edit(tx, o, &v)
		versions.Set(tx, o.keyOf(v), v)
		return err
	})
}
