package api

import (
	"slices"
	"strconv"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
)

var errDenied = s3error.Denied("Access Denied")

// storedPolicy is the key of a parsed one in the server's cache.
type storedPolicy struct {
	text    string
	checked bool
}

// policyOf returns nil for a bucket that has none.
func (s *Server) policyOf(b *bucket) *access.Policy {
	if b.Policy == "" {
		return nil
	}
	stored := storedPolicy{b.Policy, b.PolicyChecked}
	policy, found := s.policies.Get(stored)
	if found {
		return policy
	}
	policy, err := access.LoadPolicy(stored.text, stored.checked)
	if err != nil {
		s.log.Error("cannot read a bucket's policy, so it denies everything", "bucket", b.Name, "err", messageOf(err))
		policy = access.DenyAll()
	}
	s.policies.Add(stored, policy)
	return policy
}

func (s *Server) rulesOf(b *bucket) access.Bucket {
	blocked := b.blocked()
	return access.Bucket{
		Name: b.Name, ACL: b.ACL, Policy: s.policyOf(b), ACLsOff: b.Ownership == bucketOwnerEnforced,
		IgnorePublicACLs: blocked.IgnorePublicAcls, IgnorePublicPolicy: blocked.RestrictPublicBuckets,
	}
}

// subject is what an action is on. Its key is empty for the bucket itself.
type subject struct {
	object
	// versionID is the one that the request names for this object, if it does.
	versionID string
	// acl is that of the version that would be read, changed or replaced. tags are those of one that stays.
	acl  *access.ACL
	tags []tag
	// sets has the tags and the lock that the action would set.
	sets attributes
	// creating is set for an object that the request begins to make, and upload for one that it goes on with.
	creating bool
	upload   *upload
	// deletion is set for one of those, since a batch has its conditions in its body.
	deletion *deletion
}

func (o object) subject(id string, v version) subject {
	return subject{object: o, versionID: id, acl: &v.ACL, tags: v.Tags}
}

// replaced returns the ACL of the version that a write or a deletion would hide, where that can matter.
func (r *request) replaced(tx *vault.Tx, o object) *access.ACL {
	if r.user() == o.bucket.ACL.Owner {
		return nil
	}
	// While versioning is suspended, they also destroy the null version, however old that is.
	if o.bucket.Versioning == suspended {
		if v, found, _ := o.find(tx, nullID); found && !v.Marker && v.ACL.Owner != r.user() {
			return &v.ACL
		}
	}
	if v, exists := o.current(tx); exists {
		return &v.ACL
	}
	return nil
}

func (r *request) question(action access.Action, s subject) access.Request {
	q := access.Request{
		User: r.user(), Action: action.OnVersion(s.versionID), Key: s.key, Object: s.acl, Creating: s.creating,
		Values: func(key access.Key) []string { return r.conditionValues(key, s) },
	}
	if s.upload != nil {
		q.Initiator = &s.upload.Initiator
	}
	return q
}

func (r *request) may(action access.Action, s subject) bool {
	return r.s.rulesOf(s.bucket).Allows(r.question(action, s))
}

// authorize demands all of the actions.
func (r *request) authorize(s subject, actions ...access.Action) error {
	for _, action := range actions {
		if !r.may(action, s) {
			return errDenied
		}
	}
	return nil
}

// authorizeBucket is for an action on the bucket itself.
func (r *request) authorizeBucket(b *bucket, action access.Action) error {
	return r.authorize(subject{object: object{bucket: b}}, action)
}

// findVersion returns a version, not a delete marker, on which the user may take the actions. Of the subject it takes
// the object, the version's id and what is set.
func (r *request) findVersion(tx *vault.Tx, s subject, actions ...access.Action) (version, error) {
	v, found, err := s.find(tx, s.versionID)
	if err != nil {
		return v, err
	}
	if found && !v.Marker {
		s.acl, s.tags = &v.ACL, v.Tags
		return v, r.authorize(s, actions...)
	}
	// Only who may list the bucket learns that a key is not in it.
	denied := func(a access.Action) bool { return r.s.rulesOf(s.bucket).Effect(r.question(a, s)) == access.Deny }
	if slices.ContainsFunc(actions, denied) || r.authorizeBucket(s.bucket, access.ListBucket) != nil {
		return v, errDenied
	}
	if r.set("x-amz-delete-marker", strconv.FormatBool(found)); found {
		r.set("x-amz-version-id", v.id())
	}
	switch {
	case s.versionID == "":
		return v, errNoSuchKey
	case !found:
		return v, s3error.Missing("NoSuchVersion", "The specified version does not exist.")
	}
	r.set("Last-Modified", httpTime(v.Modified))
	r.set("Allow", "DELETE")
	return v, errMethod
}

var errNoSuchKey = s3error.Missing("NoSuchKey", "The specified key does not exist.")
