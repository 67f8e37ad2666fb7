package api

import (
	"net/http"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
	"github.com/nilchain/nilchain/offchain/s3/internal/xmldoc"
)

// ownership says who owns a new object. Where none is set, its writer does.
type ownership string

const (
	objectWriter         ownership = "ObjectWriter"
	bucketOwnerPreferred ownership = "BucketOwnerPreferred"
	// bucketOwnerEnforced also turns ACLs off.
	bucketOwnerEnforced ownership = "BucketOwnerEnforced"
)

func (o ownership) valid() bool {
	return o == objectWriter || o == bucketOwnerPreferred || o == bucketOwnerEnforced
}

func (b *bucket) checkOwnership() error {
	if b.Ownership == bucketOwnerEnforced && !b.ACL.Private(b.ACL.Owner) {
		return s3error.Bad("InvalidBucketAclWithObjectOwnership",
			"A bucket with BucketOwnerEnforced cannot have grants.")
	}
	return nil
}

type ownershipControls struct {
	Rule ownershipRule `s3:",required"`
}

type ownershipRule struct {
	ObjectOwnership ownership `s3:",required"`
}

var ownershipSetting = setting[ownershipControls]{
	root: "OwnershipControls", absent: "OwnershipControlsNotFoundError",
	getting: access.GetOwnership, putting: access.PutOwnership,
	read: func(b *bucket) *ownershipControls {
		if b.Ownership == "" {
			return nil
		}
		return &ownershipControls{ownershipRule{b.Ownership}}
	},
	write: func(b *bucket, c *ownershipControls) error {
		if c == nil {
			b.Ownership = ""
			return nil
		}
		b.Ownership = c.Rule.ObjectOwnership
		if !b.Ownership.valid() {
			return s3error.XML("%.40q is not a kind of object ownership.", b.Ownership)
		}
		return b.checkOwnership()
	},
}

type publicAccessBlock struct {
	BlockPublicAcls, IgnorePublicAcls, BlockPublicPolicy, RestrictPublicBuckets bool
}

func (b *bucket) blocked() publicAccessBlock {
	if b.PublicAccess == nil {
		return publicAccessBlock{}
	}
	return *b.PublicAccess
}

var publicAccessSetting = setting[publicAccessBlock]{
	root: "PublicAccessBlockConfiguration", absent: "NoSuchPublicAccessBlockConfiguration",
	getting: access.GetPublicAccess, putting: access.PutPublicAccess,
	read:  func(b *bucket) *publicAccessBlock { return b.PublicAccess },
	write: func(b *bucket, c *publicAccessBlock) error { b.PublicAccess = c; return nil },
}

var errNoACLs = s3error.Bad("AccessControlListNotSupported", "The bucket does not allow ACLs.")

func (a accounts) checkGrantees(tx *vault.Tx, acl access.ACL) error {
	for _, g := range acl.Grants {
		if g.Group == "" && g.User != acl.Owner && a.secretOf(tx, g.User) == "" {
			return s3error.Argument("There is no user %.70q.", g.User)
		}
	}
	return nil
}

func (a accounts) checkACL(tx *vault.Tx, b *bucket, acl access.ACL) error {
	if acl.Public() && b.blocked().BlockPublicAcls {
		return s3error.Denied("The bucket blocks public ACLs.")
	}
	return a.checkGrantees(tx, acl)
}

// ownerOfNew is who owns what the request makes in a bucket.
func (r *request) ownerOfNew(b *bucket) access.User {
	if r.user() == access.Anonymous || b.Ownership == bucketOwnerEnforced ||
		b.Ownership == bucketOwnerPreferred && r.Header.Get("X-Amz-Acl") == "bucket-owner-full-control" {
		return b.ACL.Owner
	}
	return r.user()
}

// effective is the ACL of a version or an upload, as far as the bucket lets that count.
func (b *bucket) effective(acl access.ACL) access.ACL {
	if b.Ownership == bucketOwnerEnforced {
		return access.ACL{Owner: b.ACL.Owner}
	}
	return acl
}

// newACL reads the list of a request that sets one, from its headers or its body.
func newACL(header http.Header, body []byte, b *bucket, owner access.User) (access.ACL, error) {
	acl, given, err := access.FromHeader(header, owner, b.ACL.Owner)
	switch {
	case err != nil:
		return acl, err
	case b.Ownership == bucketOwnerEnforced:
		return acl, errNoACLs
	case given && len(body) > 0:
		return acl, s3error.Bad("UnexpectedContent", "An ACL is in the headers or in the body, not in both.")
	case !given && len(body) == 0:
		return acl, s3error.Bad("MissingSecurityHeader", "The request has no ACL.")
	case given:
		return acl, nil
	}
	document, err := xmldoc.Decode[access.Document]("AccessControlPolicy", body)
	if err != nil {
		return acl, s3error.Bad("MalformedACLError", "%.600v.", err)
	}
	return document.ACL(owner)
}

func (j settingJob) getBucketACL() error {
	b, err := j.store.readBucket(access.GetBucketACL)
	if err != nil {
		return err
	}
	return answer(j.w, "AccessControlPolicy", b.ACL.Document())
}

// change makes one that rests on a small body.
func (j settingJob) change(action access.Action, edit func(tx *vault.Tx, b *bucket, body []byte) error) error {
	body, err := j.readBody(maxSettingBytes)
	if err != nil {
		return err
	}
	return j.store.changeBucket(action, func(tx *vault.Tx, b *bucket) error { return edit(tx, b, body) })
}

func (j settingJob) putBucketACL() error {
	return j.change(access.PutBucketACL, func(tx *vault.Tx, b *bucket, body []byte) (err error) {
		if b.ACL, err = newACL(j.Header, body, b, b.ACL.Owner); err != nil {
			return err
		}
		return j.accounts.checkACL(tx, b, b.ACL)
	})
}

func (j editJob) getObjectACL() error {
	b, v, err := j.store.readVersion(access.GetObjectACL)
	if err != nil {
		return err
	}
	return answer(j.w, "AccessControlPolicy", b.effective(v.ACL).Document())
}

func (j editJob) putObjectACL() error {
	body, err := j.readBody(maxSettingBytes)
	if err != nil {
		return err
	}
	return j.store.changeVersion(access.PutObjectACL, attributes{}, func(tx *vault.Tx, o object, v *version) error {
		if v.ACL, err = newACL(j.Header, body, o.bucket, v.ACL.Owner); err != nil {
			return err
		}
		return j.accounts.checkACL(tx, o.bucket, v.ACL)
	})
}
