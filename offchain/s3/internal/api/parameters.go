package api

import (
	"net/http"
	"slices"
	"strings"

	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3request"
)

// knownParameters has the query's parameters that mean something to some operation. Presigned URLs may also repeat
// the headers of their content.
var knownParameters = slices.Concat(s3request.Subresources, s3request.Overrides, contentHeaders, []string{
	"AWSAccessKeyId", "Expires", "Signature", "bucket-region", "continuation-token", "delimiter", "encoding-type",
	"fetch-owner", "key-marker", "list-type", "marker", "max-buckets", "max-keys", "max-parts", "max-uploads",
	"part-number-marker", "partNumber", "prefix", "start-after", "upload-id-marker", "version-id-marker", "versionId",
})

// versionedChanges are the operations that change something, and can be told which version.
var versionedChanges = []string{
	"DeleteObject", "DeleteObjectTagging", "PutObjectAcl", "PutObjectLegalHold", "PutObjectRetention",
	"PutObjectTagging",
}

func (r *request) reads() bool { return r.Method == http.MethodGet || r.Method == http.MethodHead }

// checkParameters keeps a misspelt one from turning a change into another, such as the removal of a lifecycle into
// that of its bucket. A read may have any, as links do to get past caches, unless only its case is wrong.
func (r *request) checkParameters() error {
	changes := !r.reads() && r.operation != "PostObject"
	if changes && r.Query.Has("versionId") && !slices.Contains(versionedChanges, r.operation) {
		return s3error.Argument("%s does not take a versionId.", r.operation)
	}
	for name := range r.Query {
		lower := strings.ToLower(name)
		if slices.Contains(knownParameters, name) || slices.Contains(contentHeaders, lower) ||
			lower == "content-md5" || lower == "content-length" || strings.HasPrefix(lower, "x-") {
			continue
		}
		i := slices.IndexFunc(knownParameters, func(known string) bool { return strings.EqualFold(known, name) })
		if i >= 0 {
			return s3error.Argument("The parameter %s must be written %s.", name, knownParameters[i])
		}
		if changes {
			return s3error.Argument("The parameter %.60q is not known. One of your own must start with x-.", name)
		}
	}
	return nil
}

// unsupportedHeaders has the beginnings of those of features that the worker lacks.
var unsupportedHeaders = []string{
	"X-Amz-Server-Side-Encryption-", "X-Amz-Copy-Source-Server-Side-Encryption", "X-Amz-Mfa",
	"X-Amz-Write-Offset-Bytes", "X-Amz-Rename-Source", "X-Amz-Security-Token", "X-Amz-Bucket-Namespace",
	"X-Amz-Object-Lock-Event-Hold",
}

// harmlessValues has what some of those headers say when they ask for nothing.
var harmlessValues = map[string]string{
	"X-Amz-Server-Side-Encryption-Bucket-Key-Enabled": "false", "X-Amz-Bucket-Namespace": "global",
}

// headerFamilies has every ending that each beginning may have. One that is misspelt would drop a lock, a condition
// or a check without a word.
var headerFamilies = map[string][]string{
	"x-amz-object-lock-": {"mode", "retain-until-date", "legal-hold"},
	"x-amz-grant-":       {"read", "write", "read-acp", "write-acp", "full-control"},
	"x-amz-if-":          {"match-last-modified-time", "match-size", "match-initiated-time"},
	"x-amz-copy-source-": {"range", "if-match", "if-none-match", "if-modified-since", "if-unmodified-since"},
	"x-amz-checksum-":    append(algorithmNames(), "algorithm", "mode", "type"),
}

// checkHeaders refuses those that ask for what would otherwise be ignored.
func (r *request) checkHeaders() error {
	for name := range r.Header {
		value := r.Header.Get(name)
		if value == "" || strings.EqualFold(value, harmlessValues[name]) {
			continue
		}
		begins := func(prefix string) bool { return strings.HasPrefix(name, prefix) }
		if slices.ContainsFunc(unsupportedHeaders, begins) {
			return s3error.Unsupported(strings.ToLower(name))
		}
		if name == "If-Unmodified-Since" && !r.reads() || name == "If-None-Match" && r.Method == http.MethodDelete {
			return s3error.Unsupported(name + " in " + r.operation)
		}
		if err := checkFamily(strings.ToLower(name)); err != nil {
			return err
		}
	}
	return nil
}

func checkFamily(name string) error {
	for family, endings := range headerFamilies {
		if ending, found := strings.CutPrefix(name, family); found && !slices.Contains(endings, ending) {
			return s3error.Argument("The header %.60s is not known.", name)
		}
	}
	return nil
}
