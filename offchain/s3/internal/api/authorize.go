package api

import (
	"strconv"
	"strings"
	"time"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
)

var errDenied = s3error.Denied("Access Denied")

// policyOf returns nil for a bucket that has none.
func (s *Server) policyOf(b *bucket) (policy *access.Policy, err error) {
	if b.Policy == "" {
		return nil, nil
	}
	policy, found := s.policies.Get(b.Policy)
	if !found {
		if policy, err = access.ParsePolicy([]byte(b.Policy)); err == nil {
			s.policies.Add(b.Policy, policy)
		}
	}
	return policy, err
}

// authorize decides on an action on a bucket, or on a key in it. Unless the policy settles it, the ACL
// must give the permission. The tags are those of the version that the action is on.
func (r *request) authorize(o object, action access.Action, acl access.ACL, permission access.Permission, tags []tag) error {
	b, effect := o.bucket, access.Silent
	policy, err := r.s.policyOf(b)
	if err != nil {
		return err
	}
	if policy != nil {
		resource := b.Name
		if o.key != "" {
			resource += "/" + o.key
		}
		effect = policy.Decide(access.Request{User: r.user(), Action: action, Resource: resource, Values: func(key string) []string { return r.conditionValues(key, tags) }})
	}
	blocked := b.blocked()
	switch {
	case effect == access.Deny:
		return errDenied
	case effect == access.Allow && (!blocked.RestrictPublicBuckets || !policy.Public()):
		return nil
	case b.Ownership == bucketOwnerEnforced:
		acl = access.ACL{Owner: b.ACL.Owner}
	}
	if !acl.Allows(r.user(), permission, blocked.IgnorePublicAcls) {
		return errDenied
	}
	return nil
}

// mayInBucket decides by the bucket's ACL. The key is empty for an action on the bucket itself.
func (r *request) mayInBucket(b *bucket, key string, action access.Action, permission access.Permission) error {
	return r.authorize(object{b, key}, action, b.ACL, permission, nil)
}

// forVersion returns the action's form for a request that names a version, such as GetObjectVersionAcl.
func forVersion(action access.Action, versionID string) access.Action {
	if versionID == "" || strings.HasSuffix(string(action), "Retention") || strings.HasSuffix(string(action), "LegalHold") {
		return action
	}
	return access.Action(strings.Replace(string(action), "Object", "ObjectVersion", 1))
}

// findVersion returns a version, not a delete marker, on which the user may take an action. What no grant
// can allow is for the owners of the version and of the bucket.
func (r *request) findVersion(tx *vault.Tx, o object, id string, action access.Action, permission access.Permission) (version, error) {
	v, found, err := o.find(tx, id)
	if err != nil {
		return v, err
	}
	if action = forVersion(action, id); found && !v.Marker {
		acl := v.ACL
		if permission == access.OwnerOnly && r.user() == o.bucket.ACL.Owner {
			acl = o.bucket.ACL
		}
		return v, r.authorize(o, action, acl, permission, v.Tags)
	}
	// Only who may list the bucket learns that a key is not in it.
	if err := r.authorize(object{bucket: o.bucket}, "ListBucket", o.bucket.ACL, access.Read, nil); err != nil {
		return v, err
	}
	if r.set("x-amz-delete-marker", strconv.FormatBool(found)); found {
		r.set("x-amz-version-id", v.id())
	}
	switch {
	case id == "":
		return v, errNoSuchKey
	case !found:
		return v, s3error.Missing("NoSuchVersion", "The specified version does not exist.")
	}
	r.set("Last-Modified", httpTime(v.Modified))
	r.set("Allow", "DELETE")
	return v, errMethod
}

var errNoSuchKey = s3error.Missing("NoSuchKey", "The specified key does not exist.")

func (r *request) conditionValues(key string, existing []tag) (values []string) {
	if name, found := strings.CutPrefix(key, access.ExistingTagKey); found {
		return tagValues(existing, name)
	} else if name, found := strings.CutPrefix(key, access.RequestTagKey); found {
		return tagValues(r.tags, name)
	}
	switch key {
	case "aws:currenttime":
		return []string{time.Now().UTC().Format(time.RFC3339)}
	case "aws:epochtime":
		return []string{strconv.FormatInt(time.Now().Unix(), 10)}
	case "aws:securetransport":
		return []string{strconv.FormatBool(r.origin.Secure)}
	case "aws:sourceip":
		return []string{r.origin.Address.String()}
	case "aws:userid", "aws:username":
		return strings.Fields(string(r.user()))
	case "aws:referer":
		return r.Header.Values("Referer")
	case "aws:useragent":
		return r.Header.Values("User-Agent")
	case "s3:versionid":
		return first(r.Query["versionId"])
	case "s3:delimiter", "s3:max-keys", "s3:prefix":
		return first(r.Query[strings.TrimPrefix(key, "s3:")])
	case "s3:requestobjecttagkeys":
		for _, t := range r.tags {
			values = append(values, t.Key)
		}
		return values
	case "s3:x-amz-copy-source":
		// However it is spelt, the policy sees the source that will be read.
		if source, err := parseCopySource(r.Header.Get(copySourceHeader)); err == nil {
			return []string{source.bucket + "/" + source.key}
		}
		return nil
	}
	if values = r.Header.Values(strings.TrimPrefix(key, "s3:")); strings.HasPrefix(key, "s3:x-amz-grant-") && len(values) > 0 {
		return []string{strings.Join(values, ",")}
	}
	return first(values)
}

// first keeps only the value that the handlers go by, so that another cannot satisfy a condition.
func first(values []string) []string { return values[:min(len(values), 1)] }
