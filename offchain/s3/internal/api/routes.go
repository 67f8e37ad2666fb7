package api

import (
	"net/http"
	"slices"
	"strings"

	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3request"
)

type handler func(*request) error

// operation is a handler, with its name in AWS's reference.
type operation struct {
	name   string
	handle handler
}

// The keys of these tables are a method and, if there is one, the query parameter that picks the operation.
var (
	bucketRoutes = map[string]operation{
		"PUT":              {"CreateBucket", createBucket},
		"HEAD":             {"HeadBucket", headBucket},
		"DELETE":           {"DeleteBucket", deleteBucket},
		"GET":              {"ListObjects", listObjects},
		"GET versions":     {"ListObjectVersions", listVersions},
		"GET uploads":      {"ListMultipartUploads", listUploads},
		"POST":             {"PostObject", postObject},
		"POST delete":      {"DeleteObjects", deleteObjects},
		"GET location":     {"GetBucketLocation", getLocation},
		"GET policyStatus": {"GetBucketPolicyStatus", getPolicyStatus},
		"GET acl":          {"GetBucketAcl", getBucketACL},
		"PUT acl":          {"PutBucketAcl", putBucketACL},
		"GET policy":       {"GetBucketPolicy", getPolicy},
		"PUT policy":       {"PutBucketPolicy", putPolicy},
		"DELETE policy":    {"DeleteBucketPolicy", deletePolicy},
		"GET versioning":   {"GetBucketVersioning", versioningSetting.get},
		"PUT versioning":   {"PutBucketVersioning", versioningSetting.put},
		"GET object-lock":  {"GetObjectLockConfiguration", lockSetting.get},
		"PUT object-lock":  {"PutObjectLockConfiguration", lockSetting.put},
		"GET tagging":      {"GetBucketTagging", tagSetting.get},
		"PUT tagging":      {"PutBucketTagging", tagSetting.put},
		"DELETE tagging":   {"DeleteBucketTagging", tagSetting.remove},
		"GET cors":         {"GetBucketCors", corsSetting.get},
		"PUT cors":         {"PutBucketCors", corsSetting.put},
		"DELETE cors":      {"DeleteBucketCors", corsSetting.remove},

		"GET lifecycle":    {"GetBucketLifecycleConfiguration", lifecycleSetting.get},
		"PUT lifecycle":    {"PutBucketLifecycleConfiguration", lifecycleSetting.put},
		"DELETE lifecycle": {"DeleteBucketLifecycle", lifecycleSetting.remove},

		"GET encryption":    {"GetBucketEncryption", encryptionSetting.get},
		"PUT encryption":    {"PutBucketEncryption", encryptionSetting.put},
		"DELETE encryption": {"DeleteBucketEncryption", encryptionSetting.remove},

		"GET ownershipControls":    {"GetBucketOwnershipControls", ownershipSetting.get},
		"PUT ownershipControls":    {"PutBucketOwnershipControls", ownershipSetting.put},
		"DELETE ownershipControls": {"DeleteBucketOwnershipControls", ownershipSetting.remove},

		"GET publicAccessBlock":    {"GetPublicAccessBlock", publicAccessSetting.get},
		"PUT publicAccessBlock":    {"PutPublicAccessBlock", publicAccessSetting.put},
		"DELETE publicAccessBlock": {"DeletePublicAccessBlock", publicAccessSetting.remove},
	}
	objectRoutes = map[string]operation{
		"PUT":             {"PutObject", putObject},
		"GET":             {"GetObject", getObject},
		"HEAD":            {"HeadObject", getObject},
		"DELETE":          {"DeleteObject", deleteObject},
		"GET attributes":  {"GetObjectAttributes", getAttributes},
		"GET acl":         {"GetObjectAcl", getObjectACL},
		"PUT acl":         {"PutObjectAcl", putObjectACL},
		"GET tagging":     {"GetObjectTagging", getTags},
		"PUT tagging":     {"PutObjectTagging", putTags},
		"DELETE tagging":  {"DeleteObjectTagging", deleteTags},
		"GET retention":   {"GetObjectRetention", getRetention},
		"PUT retention":   {"PutObjectRetention", putRetention},
		"GET legal-hold":  {"GetObjectLegalHold", getLegalHold},
		"PUT legal-hold":  {"PutObjectLegalHold", putLegalHold},
		"POST uploads":    {"CreateMultipartUpload", createUpload},
		"PUT uploadId":    {"UploadPart", uploadPart},
		"GET uploadId":    {"ListParts", listParts},
		"POST uploadId":   {"CompleteMultipartUpload", completeUpload},
		"DELETE uploadId": {"AbortMultipartUpload", abortUpload},
	}
	// copyRoutes take the place of these operations in a request that names a source.
	copyRoutes = map[string]operation{
		"PutObject":  {"CopyObject", copyObject},
		"UploadPart": {"UploadPartCopy", copyPart},
	}
)

var unsupportedSubresources = []string{
	"abac", "accelerate", "analytics", "annotation", "intelligent-tiering", "inventory", "logging",
	"metadataConfiguration", "metadataInventoryTable", "metadataJournalTable", "metadataTable", "metrics",
	"notification", "renameObject", "replication", "requestPayment", "restore", "select", "session", "torrent",
	"website",
}

var errMethod = s3error.New(http.StatusMethodNotAllowed, "MethodNotAllowed",
	"The specified method is not allowed against this resource.")

func (r *request) route() (handler, error) {
	if i := slices.IndexFunc(unsupportedSubresources, r.Query.Has); i >= 0 {
		return nil, s3error.Unsupported("?" + unsupportedSubresources[i])
	}
	key := r.Method
	for _, name := range s3request.Subresources {
		if r.Query.Has(name) {
			key += " " + name
		}
	}
	routes := map[string]operation{"GET": {"ListBuckets", listBuckets}}
	if r.Key != "" {
		routes = objectRoutes
	} else if r.Bucket != "" {
		routes = bucketRoutes
	}
	op, found := routes[key]
	switch {
	case key == "PUT encryption" && !found:
		return nil, s3error.Unsupported("changing an object's encryption")
	case !found, key == "PUT" && r.Query.Has("partNumber"):
		r.set("Allow", allowedMethods(routes, strings.TrimPrefix(key, r.Method)))
		return nil, errMethod
	}
	if copying, can := copyRoutes[op.name]; can && r.Header.Values(copySourceHeader) != nil {
		op = copying
	}
	r.operation = op.name
	return op.handle, nil
}

// allowedMethods takes what follows the method in a route's key.
func allowedMethods(routes map[string]operation, subresource string) string {
	methods := []string{http.MethodOptions}
	for _, method := range []string{"GET", "HEAD", "PUT", "POST", "DELETE"} {
		if _, found := routes[method+subresource]; found {
			methods = append(methods, method)
		}
	}
	return strings.Join(methods, ", ")
}
