package api

import (
	"log/slog"

	lru "github.com/hashicorp/golang-lru/v2"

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

// policies keeps the buckets' policies parsed.
type policies struct {
	parsed *lru.Cache[storedPolicy, *access.Policy]
	log    *slog.Logger
}

// of returns nil for a bucket that has none.
func (p policies) of(b *bucket) *access.Policy {
	if b.Policy == "" {
		return nil
	}
	stored := storedPolicy{b.Policy, b.PolicyChecked}
	policy, found := p.parsed.Get(stored)
	if found {
		return policy
	}
	policy, err := access.LoadPolicy(stored.text, stored.checked)
	if err != nil {
		p.log.Error("cannot read a bucket's policy, so it denies everything", "bucket", b.Name, "err", messageOf(err))
		policy = access.DenyAll()
	}
	p.parsed.Add(stored, policy)
	return policy
}

// guard decides what a request's user may do.
type guard struct {
	r        *request
	policies policies
}

func (g guard) rulesOf(b *bucket) access.Bucket {
	blocked := b.blocked()
	return access.Bucket{
		Name: b.Name, ACL: b.ACL, Policy: g.policies.of(b), ACLsOff: b.Ownership == bucketOwnerEnforced,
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
func (g guard) replaced(tx *vault.Tx, o object) *access.ACL {
	if g.r.user() == o.bucket.ACL.Owner {
		return nil
	}
	// While versioning is suspended, they also destroy the null version, however old that is.
	if o.bucket.Versioning == suspended {
		if v, found, _ := o.find(tx, nullID); found && !v.Marker && v.ACL.Owner != g.r.user() {
			return &v.ACL
		}
	}
	if v, exists := o.current(tx); exists {
		return &v.ACL
	}
	return nil
}

func (g guard) question(action access.Action, s subject) access.Request {
	q := access.Request{
		User: g.r.user(), Action: action.OnVersion(s.versionID), Key: s.key, Object: s.acl, Creating: s.creating,
		Values: func(key access.Key) []string { return conditionValues(g.r, key, s) },
	}
	if s.upload != nil {
		q.Initiator = &s.upload.Initiator
	}
	return q
}

func (g guard) may(action access.Action, s subject) bool {
	return g.rulesOf(s.bucket).Allows(g.question(action, s))
}

// denies reports whether the policy itself forbids an action.
func (g guard) denies(action access.Action, s subject) bool {
	return g.rulesOf(s.bucket).Effect(g.question(action, s)) == access.Deny
}

// authorize demands all of the actions.
func (g guard) authorize(s subject, actions ...access.Action) error {
	for _, action := range actions {
		if !g.may(action, s) {
			return errDenied
		}
	}
	return nil
}

// authorizeBucket is for actions on the bucket itself.
func (g guard) authorizeBucket(b *bucket, actions ...access.Action) error {
	return g.authorize(subject{object: object{bucket: b}}, actions...)
}
