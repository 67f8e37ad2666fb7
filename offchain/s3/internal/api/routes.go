package api

import (
	"net/http"
	"slices"
	"strings"

	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3request"
)

// call is one request, with the parts that serve it. Each job is a call with one group of operations.
type call struct {
	*request
	w        *response
	guard    guard
	store    store
	accounts accounts
}

// operation has its name in AWS's reference.
type operation struct {
	name string
	run  func(call) error
}

func op[Job ~struct{ call }](name string, run func(Job) error) operation {
	return operation{name, func(c call) error { return run(Job{c}) }}
}

// The keys of these tables are a method and, if there is one, the query parameter that picks the operation.
var (
	bucketRoutes = map[string]operation{
		"PUT":              op("CreateBucket", bucketJob.createBucket),
		"HEAD":             op("HeadBucket", bucketJob.headBucket),
		"DELETE":           op("DeleteBucket", bucketJob.deleteBucket),
		"GET":              op("ListObjects", listingJob.listObjects),
		"GET versions":     op("ListObjectVersions", listingJob.listVersions),
		"GET uploads":      op("ListMultipartUploads", listingJob.listUploads),
		"POST":             op("PostObject", writeJob.postObject),
		"POST delete":      op("DeleteObjects", deleteJob.deleteObjects),
		"GET location":     op("GetBucketLocation", bucketJob.getLocation),
		"GET policyStatus": op("GetBucketPolicyStatus", settingJob.getPolicyStatus),
		"GET acl":          op("GetBucketAcl", settingJob.getBucketACL),
		"PUT acl":          op("PutBucketAcl", settingJob.putBucketACL),
		"GET policy":       op("GetBucketPolicy", settingJob.getPolicy),
		"PUT policy":       op("PutBucketPolicy", settingJob.putPolicy),
		"DELETE policy":    op("DeleteBucketPolicy", settingJob.deletePolicy),
		"GET versioning":   op("GetBucketVersioning", versioningSetting.get),
		"PUT versioning":   op("PutBucketVersioning", versioningSetting.put),
		"GET object-lock":  op("GetObjectLockConfiguration", lockSetting.get),
		"PUT object-lock":  op("PutObjectLockConfiguration", lockSetting.put),
		"GET tagging":      op("GetBucketTagging", tagSetting.get),
		"PUT tagging":      op("PutBucketTagging", tagSetting.put),
		"DELETE tagging":   op("DeleteBucketTagging", tagSetting.remove),
		"GET cors":         op("GetBucketCors", corsSetting.get),
		"PUT cors":         op("PutBucketCors", corsSetting.put),
		"DELETE cors":      op("DeleteBucketCors", corsSetting.remove),

		"GET lifecycle":    op("GetBucketLifecycleConfiguration", lifecycleSetting.get),
		"PUT lifecycle":    op("PutBucketLifecycleConfiguration", lifecycleSetting.put),
		"DELETE lifecycle": op("DeleteBucketLifecycle", lifecycleSetting.remove),

		"GET encryption":    op("GetBucketEncryption", encryptionSetting.get),
		"PUT encryption":    op("PutBucketEncryption", encryptionSetting.put),
		"DELETE encryption": op("DeleteBucketEncryption", encryptionSetting.remove),

		"GET ownershipControls":    op("GetBucketOwnershipControls", ownershipSetting.get),
		"PUT ownershipControls":    op("PutBucketOwnershipControls", ownershipSetting.put),
		"DELETE ownershipControls": op("DeleteBucketOwnershipControls", ownershipSetting.remove),

		"GET publicAccessBlock":    op("GetPublicAccessBlock", publicAccessSetting.get),
		"PUT publicAccessBlock":    op("PutPublicAccessBlock", publicAccessSetting.put),
		"DELETE publicAccessBlock": op("DeletePublicAccessBlock", publicAccessSetting.remove),
	}
	objectRoutes = map[string]operation{
		"PUT":             op("PutObject", writeJob.putObject),
		"GET":             op("GetObject", readJob.getObject),
		"HEAD":            op("HeadObject", readJob.getObject),
		"DELETE":          op("DeleteObject", deleteJob.deleteObject),
		"GET attributes":  op("GetObjectAttributes", readJob.getAttributes),
		"GET acl":         op("GetObjectAcl", editJob.getObjectACL),
		"PUT acl":         op("PutObjectAcl", editJob.putObjectACL),
		"GET tagging":     op("GetObjectTagging", editJob.getTags),
		"PUT tagging":     op("PutObjectTagging", editJob.putTags),
		"DELETE tagging":  op("DeleteObjectTagging", editJob.deleteTags),
		"GET retention":   op("GetObjectRetention", editJob.getRetention),
		"PUT retention":   op("PutObjectRetention", editJob.putRetention),
		"GET legal-hold":  op("GetObjectLegalHold", editJob.getLegalHold),
		"PUT legal-hold":  op("PutObjectLegalHold", editJob.putLegalHold),
		"POST uploads":    op("CreateMultipartUpload", uploadJob.createUpload),
		"PUT uploadId":    op("UploadPart", uploadJob.uploadPart),
		"GET uploadId":    op("ListParts", uploadJob.listParts),
		"POST uploadId":   op("CompleteMultipartUpload", uploadJob.completeUpload),
		"DELETE uploadId": op("AbortMultipartUpload", uploadJob.abortUpload),
	}
	// copyRoutes take the place of these operations in a request that names a source.
	copyRoutes = map[string]operation{
		"PutObject":  op("CopyObject", writeJob.copyObject),
		"UploadPart": op("UploadPartCopy", uploadJob.copyPart),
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

func route(w *response, r *s3request.Head) (operation, error) {
	if i := slices.IndexFunc(unsupportedSubresources, r.Query.Has); i >= 0 {
		return operation{}, s3error.Unsupported("?" + unsupportedSubresources[i])
	}
	key := r.Method
	for _, name := range s3request.Subresources {
		if r.Query.Has(name) {
			key += " " + name
		}
	}
	routes := map[string]operation{"GET": op("ListBuckets", bucketJob.listBuckets)}
	if r.Key != "" {
		routes = objectRoutes
	} else if r.Bucket != "" {
		routes = bucketRoutes
	}
	chosen, found := routes[key]
	switch {
	case key == "PUT encryption" && !found:
		return operation{}, s3error.Unsupported("changing an object's encryption")
	case !found, key == "PUT" && r.Query.Has("partNumber"):
		w.set("Allow", allowedMethods(routes, strings.TrimPrefix(key, r.Method)))
		return operation{}, errMethod
	}
	if copying, can := copyRoutes[chosen.name]; can && r.Header.Values(copySourceHeader) != nil {
		return copying, nil
	}
	return chosen, nil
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
