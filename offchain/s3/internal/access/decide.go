package access

// Bucket has all that a bucket says of who may do what in it.
type Bucket struct {
	Name string
	ACL  ACL
	// Policy is nil if it has none.
	Policy *Policy
	// ACLsOff makes the bucket's owner that of everything in it, and has no grant count.
	ACLsOff bool
	// IgnorePublicACLs and IgnorePublicPolicy are from its public access block.
	IgnorePublicACLs, IgnorePublicPolicy bool
}

// Request asks for one action.
type Request struct {
	User   User
	Action Action
	// Key is the object's. It does not count for an action on the bucket.
	Key string
	// Object is the ACL of the version that would be read, changed or replaced, or nil if there is none.
	Object *ACL
	// Initiator is that of the upload that the request is about, or nil if there is none.
	Initiator *User
	// Creating is set if the action is a part of making an object, as setting its first tags is.
	Creating bool
	// Values returns what a key is for the request. It must leave out whatever the operation does not act on.
	Values func(Key) []string
}

// Effect is what the policy says of a request.
func (b Bucket) Effect(r Request) Effect {
	if b.Policy == nil {
		return Silent
	}
	arn := resourcePrefix + b.Name
	if actions[r.Action].on == onObject {
		arn += "/" + r.Key
	}
	effect := b.Policy.decide(r, arn)
	if effect == Allow && b.IgnorePublicPolicy && b.Policy.Public() {
		return Silent
	}
	return effect
}

// Allows decides a request. A denial in the policy comes first, then its permission, and then the owners and ACLs.
func (b Bucket) Allows(r Request) bool {
	holder := actions[r.Action].holder
	if holder == ownerAlways && r.User == b.ACL.Owner {
		return true
	}
	if effect := b.Effect(r); effect != Silent {
		return effect == Allow
	}
	return b.holds(r, holder)
}

func (b Bucket) holds(r Request, h holder) bool {
	ownsBucket := r.User == b.ACL.Owner
	ownsObject := r.Object != nil && b.counted(*r.Object).Owner == r.User
	ownsUpload := r.Initiator == nil || *r.Initiator == r.User
	if r.Creating && (h == eitherOwner || h == objectACLWriter) {
		return b.grants(&b.ACL, r.User, Write)
	}
	switch h {
	case bucketOwner, ownerAlways:
		return ownsBucket
	case eitherOwner:
		return ownsBucket || ownsObject
	case bucketReader:
		return b.grants(&b.ACL, r.User, Read)
	case bucketACLReader:
		return b.grants(&b.ACL, r.User, ReadACL)
	case bucketACLWriter:
		return b.grants(&b.ACL, r.User, WriteACL)
	case objectReader:
		return b.grants(r.Object, r.User, Read)
	case objectACLReader:
		return b.grants(r.Object, r.User, ReadACL)
	case objectACLWriter:
		return b.grants(r.Object, r.User, WriteACL)
	case writer:
		return ownsBucket || ownsUpload && (r.Object == nil || ownsObject) && b.grants(&b.ACL, r.User, Write)
	case initiator:
		r.Action, r.Object = PutObject, nil
		return ownsBucket || ownsUpload && b.Allows(r)
	}
	return false
}

func (b Bucket) counted(acl ACL) ACL {
	if b.ACLsOff {
		return ACL{Owner: b.ACL.Owner}
	}
	return acl
}

func (b Bucket) grants(acl *ACL, user User, wanted Permission) bool {
	return acl != nil && b.counted(*acl).allows(user, wanted, b.IgnorePublicACLs)
}
