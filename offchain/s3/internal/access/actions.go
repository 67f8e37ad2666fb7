package access

import (
	"maps"
	"slices"
	"strings"
)

// Action is the name of a permission in a policy, without "s3:".
type Action string

// The actions that operations ask for. OnVersion gives the others.
const (
	DeleteBucket               Action = "DeleteBucket"
	GetBucketLocation          Action = "GetBucketLocation"
	ListBucket                 Action = "ListBucket"
	ListBucketVersions         Action = "ListBucketVersions"
	ListBucketMultipartUploads Action = "ListBucketMultipartUploads"

	GetBucketACL          Action = "GetBucketAcl"
	PutBucketACL          Action = "PutBucketAcl"
	GetBucketPolicy       Action = "GetBucketPolicy"
	PutBucketPolicy       Action = "PutBucketPolicy"
	DeleteBucketPolicy    Action = "DeleteBucketPolicy"
	GetBucketPolicyStatus Action = "GetBucketPolicyStatus"

	GetBucketCORS       Action = "GetBucketCORS"
	PutBucketCORS       Action = "PutBucketCORS"
	GetBucketTagging    Action = "GetBucketTagging"
	PutBucketTagging    Action = "PutBucketTagging"
	GetBucketVersioning Action = "GetBucketVersioning"
	PutBucketVersioning Action = "PutBucketVersioning"
	GetEncryption       Action = "GetEncryptionConfiguration"
	PutEncryption       Action = "PutEncryptionConfiguration"
	GetLifecycle        Action = "GetLifecycleConfiguration"
	PutLifecycle        Action = "PutLifecycleConfiguration"

	GetLock         Action = "GetBucketObjectLockConfiguration"
	PutLock         Action = "PutBucketObjectLockConfiguration"
	GetOwnership    Action = "GetBucketOwnershipControls"
	PutOwnership    Action = "PutBucketOwnershipControls"
	GetPublicAccess Action = "GetBucketPublicAccessBlock"
	PutPublicAccess Action = "PutBucketPublicAccessBlock"

	GetObject           Action = "GetObject"
	GetObjectAttributes Action = "GetObjectAttributes"
	PutObject           Action = "PutObject"
	DeleteObject        Action = "DeleteObject"
	GetObjectACL        Action = "GetObjectAcl"
	PutObjectACL        Action = "PutObjectAcl"
	GetObjectTagging    Action = "GetObjectTagging"
	PutObjectTagging    Action = "PutObjectTagging"
	DeleteObjectTagging Action = "DeleteObjectTagging"

	GetObjectRetention        Action = "GetObjectRetention"
	PutObjectRetention        Action = "PutObjectRetention"
	GetObjectLegalHold        Action = "GetObjectLegalHold"
	PutObjectLegalHold        Action = "PutObjectLegalHold"
	BypassGovernanceRetention Action = "BypassGovernanceRetention"

	AbortMultipartUpload     Action = "AbortMultipartUpload"
	ListMultipartUploadParts Action = "ListMultipartUploadParts"
)

// OnVersion returns the action's form for a request that names a version, if it has one and the id is not empty.
func (a Action) OnVersion(id string) Action {
	if id == "" {
		return a
	}
	form := Action(strings.Replace(string(a), "Object", "ObjectVersion", 1))
	if _, exists := actions[form]; exists {
		return form
	}
	return a
}

// resource is what an action is on.
type resource string

const onBucket, onObject resource = "bucket", "object"

// holder is who may take an action that the policy says nothing of.
type holder string

const (
	bucketOwner holder = "bucket's owner"
	// ownerAlways cannot be denied, so that a policy can always be mended.
	ownerAlways holder = "bucket's owner, always"
	eitherOwner holder = "either owner"

	bucketReader    holder = "bucket READ"
	bucketACLReader holder = "bucket READ_ACP"
	bucketACLWriter holder = "bucket WRITE_ACP"
	objectReader    holder = "object READ"
	objectACLReader holder = "object READ_ACP"
	objectACLWriter holder = "object WRITE_ACP"

	// writer has WRITE on the bucket, and owns the object and the upload, if there are any.
	writer holder = "bucket WRITE"
	// initiator began the upload, and may still write.
	initiator holder = "initiator"
)

// rule is how an action is decided.
type rule struct {
	on     resource
	holder holder
	// keys has those that a condition can see besides the global ones. Any other is absent, whatever the request says.
	keys []Key
}

var (
	listingKeys   = []Key{Prefix, Delimiter, MaxKeys}
	existingKeys  = []Key{ExistingTag}
	versionKeys   = []Key{ExistingTag, VersionID}
	taggingKeys   = []Key{RequestTag, RequestTagKeys}
	retentionKeys = []Key{LockMode, LockUntil, LockDays}
	grantingKeys  = slices.Concat(ACLKeys, []Key{StorageClass})
	writingKeys   = slices.Concat(ACLKeys, StorageKeys, taggingKeys, retentionKeys,
		[]Key{LegalHold, CopySource, MetadataDirective, IfMatch, IfNoneMatch, CreatesObject})
)

// actions follows AWS's Service Authorization Reference, and its mapping of ACLs' permissions.
// docs/reference/s3-access.md has the same table.
var actions = map[Action]rule{
	ListBucket:                 {onBucket, bucketReader, listingKeys},
	ListBucketVersions:         {onBucket, bucketReader, listingKeys},
	ListBucketMultipartUploads: {onBucket, bucketReader, nil},
	GetBucketACL:               {onBucket, bucketACLReader, nil},
	PutBucketACL:               {onBucket, bucketACLWriter, ACLKeys},
	GetBucketPolicy:            {onBucket, ownerAlways, nil},
	PutBucketPolicy:            {onBucket, ownerAlways, nil},
	DeleteBucketPolicy:         {onBucket, ownerAlways, nil},
	DeleteBucket:               {onBucket, bucketOwner, nil},
	GetBucketLocation:          {onBucket, bucketOwner, nil},
	GetBucketPolicyStatus:      {onBucket, bucketOwner, nil},
	GetBucketCORS:              {onBucket, bucketOwner, nil},
	PutBucketCORS:              {onBucket, bucketOwner, nil},
	GetBucketTagging:           {onBucket, bucketOwner, nil},
	PutBucketTagging:           {onBucket, bucketOwner, nil},
	GetBucketVersioning:        {onBucket, bucketOwner, nil},
	PutBucketVersioning:        {onBucket, bucketOwner, nil},
	GetEncryption:              {onBucket, bucketOwner, nil},
	PutEncryption:              {onBucket, bucketOwner, nil},
	GetLifecycle:               {onBucket, bucketOwner, nil},
	PutLifecycle:               {onBucket, bucketOwner, nil},
	GetLock:                    {onBucket, bucketOwner, nil},
	PutLock:                    {onBucket, bucketOwner, nil},
	GetOwnership:               {onBucket, bucketOwner, nil},
	PutOwnership:               {onBucket, bucketOwner, nil},
	GetPublicAccess:            {onBucket, bucketOwner, nil},
	PutPublicAccess:            {onBucket, bucketOwner, nil},

	GetObject:                    {onObject, objectReader, existingKeys},
	"GetObjectVersion":           {onObject, objectReader, versionKeys},
	GetObjectAttributes:          {onObject, objectReader, existingKeys},
	"GetObjectVersionAttributes": {onObject, objectReader, versionKeys},
	PutObject:                    {onObject, writer, writingKeys},
	DeleteObject:                 {onObject, writer, []Key{IfMatch}},
	"DeleteObjectVersion":        {onObject, bucketOwner, []Key{VersionID}},
	GetObjectACL:                 {onObject, objectACLReader, existingKeys},
	"GetObjectVersionAcl":        {onObject, objectACLReader, versionKeys},
	PutObjectACL:                 {onObject, objectACLWriter, slices.Concat(existingKeys, grantingKeys)},
	"PutObjectVersionAcl":        {onObject, objectACLWriter, slices.Concat(versionKeys, grantingKeys)},
	GetObjectTagging:             {onObject, eitherOwner, existingKeys},
	"GetObjectVersionTagging":    {onObject, eitherOwner, versionKeys},
	PutObjectTagging:             {onObject, eitherOwner, slices.Concat(existingKeys, taggingKeys)},
	"PutObjectVersionTagging":    {onObject, eitherOwner, slices.Concat(versionKeys, taggingKeys)},
	DeleteObjectTagging:          {onObject, eitherOwner, existingKeys},
	"DeleteObjectVersionTagging": {onObject, eitherOwner, versionKeys},
	GetObjectRetention:           {onObject, eitherOwner, nil},
	PutObjectRetention:           {onObject, bucketOwner, retentionKeys},
	GetObjectLegalHold:           {onObject, eitherOwner, nil},
	PutObjectLegalHold:           {onObject, bucketOwner, []Key{LegalHold}},
	BypassGovernanceRetention:    {onObject, bucketOwner, nil},
	AbortMultipartUpload:         {onObject, initiator, nil},
	ListMultipartUploadParts:     {onObject, initiator, nil},
}

// idleActions are AWS's for what this server does not do. A policy may name them, so that one from AWS can be put.
var idleActions = map[resource]string{
	onBucket: `AllowVendedLogDeliveryForResource CreateBucket CreateBucketMetadataTableConfiguration
		DeleteBucketMetadataTableConfiguration DeleteBucketWebsite GetAccelerateConfiguration GetAnalyticsConfiguration
		GetBucketAbac GetBucketLogging GetBucketMetadataTableConfiguration GetBucketNotification GetBucketRequestPayment
		GetBucketWebsite GetIntelligentTieringConfiguration GetInventoryConfiguration GetMetricsConfiguration
		GetReplicationConfiguration ListTagsForResource PauseReplication PutAccelerateConfiguration
		PutAnalyticsConfiguration PutBucketAbac PutBucketLogging PutBucketNotification PutBucketRequestPayment
		PutBucketWebsite PutIntelligentTieringConfiguration PutInventoryConfiguration PutMetricsConfiguration
		PutReplicationConfiguration TagResource UntagResource UpdateBucketMetadataAnnotationTableConfiguration
		UpdateBucketMetadataInventoryTableConfiguration UpdateBucketMetadataJournalTableConfiguration`,
	onObject: `DeleteObjectAnnotation DeleteObjectVersionAnnotation GetObjectAnnotation GetObjectTorrent
		GetObjectVersionAnnotation GetObjectVersionAnnotationForReplication GetObjectVersionForReplication
		GetObjectVersionTorrent InitiateReplication ListObjectAnnotations ListObjectVersionAnnotations
		ObjectOwnerOverrideToBucketOwner PutObjectAnnotation PutObjectVersionAnnotation ReplicateDelete ReplicateObject
		ReplicateObjectAnnotation ReplicateTags RestoreObject UpdateObjectEncryption`,
}

// nameable has every action that a policy may name.
var nameable = func() map[Action]rule {
	all := maps.Clone(actions)
	for on, names := range idleActions {
		for name := range strings.FieldsSeq(names) {
			all[Action(name)] = rule{on: on}
		}
	}
	return all
}()

// matches reports whether a policy's pattern names the action.
func (a Action) matches(pattern string) bool {
	return like(strings.ToLower(pattern), "s3:"+strings.ToLower(string(a)))
}
