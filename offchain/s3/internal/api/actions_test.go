package api_test

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// statement is about the bucket box and its objects. element is Action or NotAction.
func statement(effect, element string, actions []string, condition string) string {
	return fmt.Sprintf(`{"Effect":%q,"Principal":"*",%q:["s3:%s"],"Condition":{%s},`+
		`"Resource":["arn:aws:s3:::box","arn:aws:s3:::box/*"]}`,
		effect, element, strings.Join(actions, `","s3:`), condition)
}

func allow(actions, condition string) string {
	return statement("Allow", "Action", strings.Fields(actions), condition)
}

func deny(actions, condition string) string {
	return statement("Deny", "Action", strings.Fields(actions), condition)
}

func policyOf(statements ...string) string {
	return `{"Version":"2012-10-17","Statement":[` + strings.Join(statements, ",") + "]}"
}

func (c client) setPolicy(statements ...string) {
	c.t.Helper()
	c.do("PUT /box?policy", policyOf(statements...)).is(204)
}

// refused also sees a refusal within the answer to a deletion of many keys.
func (r reply) refused() bool {
	return r.StatusCode == http.StatusForbidden || slices.Contains(r.all("Code"), "AccessDenied")
}

// actionsByRequest has all that each request asks for. Its bodies, $V and $U are those of validRequests. The object
// t has tags, and g a retention.
var actionsByRequest = map[string]string{
	"HEAD /box": "ListBucket", "GET /box": "ListBucket", "GET /box?list-type=2": "ListBucket",
	"GET /box?versions": "ListBucketVersions", "GET /box?uploads": "ListBucketMultipartUploads",
	"DELETE /box": "DeleteBucket", "GET /box?location": "GetBucketLocation",
	"GET /box?acl": "GetBucketAcl", "PUT /box?acl": "PutBucketAcl", "GET /box?policyStatus": "GetBucketPolicyStatus",
	"GET /box?policy": "GetBucketPolicy", "PUT /box?policy": "PutBucketPolicy",
	"DELETE /box?policy":  "DeleteBucketPolicy",
	"GET /box?versioning": "GetBucketVersioning", "PUT /box?versioning": "PutBucketVersioning",
	"GET /box?cors": "GetBucketCORS", "PUT /box?cors": "PutBucketCORS", "DELETE /box?cors": "PutBucketCORS",

	"GET /box?tagging":              "GetBucketTagging",
	"PUT /box?tagging":              "PutBucketTagging",
	"DELETE /box?tagging":           "PutBucketTagging",
	"GET /box?encryption":           "GetEncryptionConfiguration",
	"PUT /box?encryption":           "PutEncryptionConfiguration",
	"DELETE /box?encryption":        "PutEncryptionConfiguration",
	"GET /box?lifecycle":            "GetLifecycleConfiguration",
	"PUT /box?lifecycle":            "PutLifecycleConfiguration",
	"DELETE /box?lifecycle":         "PutLifecycleConfiguration",
	"GET /box?object-lock":          "GetBucketObjectLockConfiguration",
	"PUT /box?object-lock":          "PutBucketObjectLockConfiguration",
	"GET /box?ownershipControls":    "GetBucketOwnershipControls",
	"PUT /box?ownershipControls":    "PutBucketOwnershipControls",
	"DELETE /box?ownershipControls": "PutBucketOwnershipControls",
	"GET /box?publicAccessBlock":    "GetBucketPublicAccessBlock",
	"PUT /box?publicAccessBlock":    "PutBucketPublicAccessBlock",
	"DELETE /box?publicAccessBlock": "PutBucketPublicAccessBlock",

	"GET /box/k":                          "GetObject",
	"HEAD /box/k":                         "GetObject",
	"GET /box/k?versionId=$V":             "GetObjectVersion",
	"GET /box/k?attributes":               "GetObject GetObjectAttributes",
	"GET /box/k?attributes&versionId=$V":  "GetObjectVersion GetObjectVersionAttributes",
	"GET /box/k?acl":                      "GetObjectAcl",
	"GET /box/k?acl&versionId=$V":         "GetObjectVersionAcl",
	"PUT /box/k?acl":                      "PutObjectAcl",
	"PUT /box/k?acl&versionId=$V":         "PutObjectVersionAcl",
	"GET /box/k?tagging":                  "GetObjectTagging",
	"GET /box/k?tagging&versionId=$V":     "GetObjectVersionTagging",
	"PUT /box/k?tagging":                  "PutObjectTagging",
	"PUT /box/k?tagging&versionId=$V":     "PutObjectVersionTagging",
	"DELETE /box/k?tagging":               "DeleteObjectTagging",
	"DELETE /box/k?tagging&versionId=$V":  "DeleteObjectVersionTagging",
	"GET /box/k?retention&versionId=$V":   "GetObjectRetention",
	"PUT /box/k?retention":                "PutObjectRetention",
	"GET /box/k?legal-hold":               "GetObjectLegalHold",
	"PUT /box/k?legal-hold&versionId=$V":  "PutObjectLegalHold",
	"DELETE /box/k":                       "DeleteObject",
	"DELETE /box/k?versionId=$V":          "DeleteObjectVersion",
	"POST /box?delete":                    "DeleteObject DeleteObjectVersion",
	"PUT /box/k":                          "PutObject",
	"POST /box/k?uploads":                 "PutObject",
	"PUT /box/u?uploadId=$U&partNumber=2": "PutObject",
	"POST /box/u?uploadId=$U":             "PutObject",
	"GET /box/u?uploadId=$U":              "ListMultipartUploadParts",
	"DELETE /box/u?uploadId=$U":           "AbortMultipartUpload",

	"PUT /box/k\nx-amz-acl: bucket-owner-full-control":     "PutObject",
	"PUT /box/k\nx-amz-acl: public-read":                   "PutObject PutObjectAcl",
	"PUT /box/k\nx-amz-tagging: a=b":                       "PutObject PutObjectTagging",
	"PUT /box/k\nx-amz-object-lock-legal-hold: ON":         "PutObject PutObjectLegalHold",
	"PUT /box/k\n" + governed:                              "PutObject PutObjectRetention",
	"PUT /box/k\nIf-Match: " + etag("content"):             "PutObject GetObject",
	"DELETE /box/k\nIf-Match: " + etag("content"):          "DeleteObject GetObject",
	"DELETE /box/k\nIf-Match: *":                           "DeleteObject",
	"PUT /box/copy\nx-amz-copy-source: box/k?versionId=$V": "PutObject GetObjectVersion",
	"PUT /box/copy\nx-amz-copy-source: box/t":              "PutObject PutObjectTagging GetObject GetObjectTagging",

	"PUT /box/copy\nx-amz-copy-source: box/t\nx-amz-tagging-directive: REPLACE": "PutObject GetObject",
	"PUT /box/u?uploadId=$U&partNumber=2\nx-amz-copy-source: box/t":             "PutObject GetObject",

	"DELETE /box/g?versionId=$G\n" + bypassing: "DeleteObjectVersion BypassGovernanceRetention",
}

const bypassing = "x-amz-bypass-governance-retention: true"

const governed = "x-amz-object-lock-mode: GOVERNANCE\nx-amz-object-lock-retain-until-date: 2100-01-01T00:00:00Z"

// bodyFor finds one in validRequests.
func bodyFor(line string) string {
	line = strings.TrimSuffix(strings.Replace(line, "/box", "/$B", 1), "&versionId=$V")
	for text, body := range validRequests() {
		first, _, _ := strings.Cut(text, "\n")
		if strings.TrimSuffix(first, "&versionId=$V") == line && strings.Contains(line, "?") {
			return body
		}
	}
	return ""
}

func TestEachOperationAsksForItsActions(t *testing.T) {
	t.Parallel()
	for text, list := range actionsByRequest {
		t.Run(text, func(t *testing.T) {
			c := newServer(t)
			alice, names, actions := c.addUser("alice"), c.fill("box"), strings.Fields(list)
			c.do("PUT /box/t", "x", "x-amz-tagging: a=b").is(200)
			locked := c.do("PUT /box/g", "x", strings.Split(governed, "\n")...).version()
			lines := strings.Split(names.Replace(strings.Replace(text, "$G", locked, 1)), "\n")
			body := names.Replace(bodyFor(strings.Split(text, "\n")[0]))
			send := func(user client) reply {
				return user.do(lines[0], body, append(lines[1:], "x-amz-object-attributes: ETag")...)
			}
			for _, action := range actions {
				c.setPolicy(statement("Allow", "NotAction", []string{action}, ""))
				require.True(t, send(alice).refused(), "without %s", action)
				if !strings.HasSuffix(action, "BucketPolicy") {
					c.setPolicy(allow("*", ""), deny(action, ""))
					require.True(t, send(c).refused(), "with a denial of %s", action)
				}
			}
			c.setPolicy(allow(list, ""))
			got := send(alice)
			require.False(t, got.refused(), got.body)
			require.Contains(t, []int{200, 204, 404, 409}, got.StatusCode, got.body)
		})
	}
}

func TestAGrantToWriteLeavesOthersObjectsAlone(t *testing.T) {
	c := newBucket(t)
	alice := c.addUser("alice")
	c.do("PUT /box?acl", "", "x-amz-acl: public-read-write").is(200)
	late := alice.begin("/box/k")
	alice.do("PUT "+late+"&partNumber=1", "hers").is(200)
	c.do("PUT /box/k", "owner's").is(200)
	alice.do("PUT /box/own", "1", "x-amz-tagging: a=b", "x-amz-acl: public-read").is(200)
	alice.do("PUT /box/own", "2").is(200)
	for _, user := range []client{alice, c.anonymous()} {
		user.do("PUT /box/k", "x").denied()
		user.do("DELETE /box/k", "").denied()
		user.do("DELETE /box/k?versionId=null", "").denied()
		user.do("POST /box?delete", tags("Delete/Object/Key", "k")).has("Code", "AccessDenied")
		user.do("POST /box/k?uploads", "").denied()
		user.do("POST "+late, listOf("hers")).denied()
	}
	alice.do("PUT /box/k", "", "x-amz-copy-source: box/own").denied()
	c.post(map[string]string{"key": "k"}, "x").denied()
	alice.do("DELETE "+late, "").is(204)
	alice.do("DELETE /box/own", "").is(204)

	c.setVersioning("Enabled")
	c.do("DELETE /box/k", "").is(204)
	alice.do("PUT /box/k", "x").is(200)
	c.setVersioning("Suspended")
	alice.do("PUT /box/k", "x").denied()
	c.do("GET /box/k?versionId=null", "").gives("owner's")
}

func TestAnInitiatorCanBeDeniedItsUpload(t *testing.T) {
	c := newBucket(t)
	alice, bob := c.addUser("alice"), c.addUser("bob")
	c.setPolicy(allow("PutObject", ""), deny("AbortMultipartUpload ListMultipartUploadParts", ""))
	upload := alice.begin("/box/k")
	alice.do("GET "+upload, "").denied()
	alice.do("DELETE "+upload, "").denied()
	c.setPolicy(allow("PutObject", ""))
	bob.do("DELETE "+upload, "").denied()
	alice.do("GET "+upload, "").is(200)
	alice.do("DELETE "+upload, "").is(204)
	alice.do("DELETE "+upload, "").fails(404, "NoSuchUpload")
}

func TestADeniedReaderLearnsNothing(t *testing.T) {
	c := newBucket(t)
	c.do("PUT /box/k", "x", "x-amz-tagging: a=b").is(200)
	c.setPolicy(deny("GetObjectTagging", ""))
	c.do("GET /box/k", "").is(200, "x-amz-tagging-count: ")
	c.setPolicy(deny("GetObject", ""))
	c.do("GET /box/none", "").denied()
}
