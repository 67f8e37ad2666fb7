package access

import (
	"slices"
	"strings"
)

// Key is the name of something that a condition tests, in lower case but for a tag's name.
type Key string

// The global keys, which every action has.
const (
	CurrentTime      Key = "aws:currenttime"
	EpochTime        Key = "aws:epochtime"
	Referer          Key = "aws:referer"
	SecureTransport  Key = "aws:securetransport"
	SourceIP         Key = "aws:sourceip"
	UserAgent        Key = "aws:useragent"
	UserID           Key = "aws:userid"
	UserName         Key = "aws:username"
	AuthType         Key = "s3:authtype"
	SignatureAge     Key = "s3:signatureage"
	SignatureVersion Key = "s3:signatureversion"
	ContentSHA256    Key = "s3:x-amz-content-sha256"
)

// The keys that only some actions have. A tag's name follows ExistingTag and RequestTag.
const (
	Prefix    Key = "s3:prefix"
	Delimiter Key = "s3:delimiter"
	MaxKeys   Key = "s3:max-keys"
	VersionID Key = "s3:versionid"

	ExistingTag    Key = "s3:existingobjecttag/"
	RequestTag     Key = "s3:requestobjecttag/"
	RequestTagKeys Key = "s3:requestobjecttagkeys"

	IfMatch           Key = "s3:if-match"
	IfNoneMatch       Key = "s3:if-none-match"
	CreatesObject     Key = "s3:objectcreationoperation"
	CopySource        Key = "s3:x-amz-copy-source"
	MetadataDirective Key = "s3:x-amz-metadata-directive"
	StorageClass      Key = "s3:x-amz-storage-class"

	LockMode  Key = "s3:object-lock-mode"
	LockUntil Key = "s3:object-lock-retain-until-date"
	LockDays  Key = "s3:object-lock-remaining-retention-days"
	LegalHold Key = "s3:object-lock-legal-hold"
)

var (
	globalKeys = []Key{
		CurrentTime, EpochTime, Referer, SecureTransport, SourceIP, UserAgent, UserID, UserName,
		AuthType, SignatureAge, SignatureVersion, ContentSHA256,
	}
	// ACLKeys are the headers that set an ACL.
	ACLKeys = []Key{
		"s3:x-amz-acl", "s3:x-amz-grant-read", "s3:x-amz-grant-write", "s3:x-amz-grant-read-acp",
		"s3:x-amz-grant-write-acp", "s3:x-amz-grant-full-control",
	}
	// StorageKeys are the headers that say how a new object is kept.
	StorageKeys = []Key{
		StorageClass, "s3:x-amz-website-redirect-location", "s3:x-amz-server-side-encryption",
		"s3:x-amz-server-side-encryption-aws-kms-key-id", "s3:x-amz-server-side-encryption-customer-algorithm",
	}
	knownKeys = slices.Concat(globalKeys, listingKeys, versionKeys, writingKeys)
)

// keyFamilies has the operators' families that make sense for each key that is not plain text.
var keyFamilies = map[Key][]family{
	CurrentTime: {dates}, LockUntil: {dates}, EpochTime: {dates, numbers}, SourceIP: {addresses},
	SignatureAge: {numbers, texts}, MaxKeys: {numbers, texts}, LockDays: {numbers, texts},
	SecureTransport: {truths, texts}, CreatesObject: {truths, texts},
}

// keyOf reads a key's name as a policy has it.
func keyOf(name string) Key {
	kind, tag, found := strings.Cut(name, "/")
	if !found {
		return Key(strings.ToLower(name))
	}
	return Key(strings.ToLower(kind) + "/" + tag)
}

// Split returns the key without a tag's name, and that name.
func (k Key) Split() (Key, string) {
	end := strings.Index(string(k), "/") + 1
	if end == 0 {
		return k, ""
	}
	return k[:end], string(k[end:])
}

// Header is the name of the header that a key such as s3:x-amz-acl stands for.
func (k Key) Header() string { return strings.TrimPrefix(string(k), "s3:") }

func (k Key) in(list []Key) bool {
	kind, _ := k.Split()
	return slices.Contains(list, kind)
}

// has reports whether a condition can see a key under this rule.
func (r rule) has(k Key) bool { return k.in(globalKeys) || k.in(r.keys) }
