package api_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

const day = 24 * time.Hour

func TestVersions(t *testing.T) {
	c := newBucket(t)
	c.do("GET /box?versioning", "").is(200).has("Status")
	require.Empty(t, c.do("PUT /box/k", "before").version())
	c.setVersioning("Enabled")
	one, two := c.do("PUT /box/k", "one").version(), c.do("PUT /box/k", "two").version()
	marker := c.do("DELETE /box/k", "").is(204, "x-amz-delete-marker: true").Header.Get("X-Amz-Version-Id")
	c.do("GET /box/k", "").fails(404, "NoSuchKey").is(404, "x-amz-delete-marker: true")
	c.do("GET /box/k?versionId="+marker, "").fails(405, "MethodNotAllowed")
	c.do("PUT /box/copy", "", "x-amz-copy-source: box/k?versionId="+marker).fails(400, "InvalidRequest")
	c.do("GET /box/k?versionId=0000000000000001", "").fails(404, "NoSuchVersion")
	c.do("GET /box/k?versionId=what", "").fails(400, "InvalidArgument")
	c.do("GET /box", "").has("Key")
	c.do("DELETE /box", "").fails(409, "BucketNotEmpty")

	c = c.rebuilt()
	c.do("GET /box?versions", "").has("VersionId", marker, two, one, "null").has("IsLatest", "true", "false", "false", "false")
	c.do("GET /box?versions&key-marker=k&version-id-marker="+two, "").has("VersionId", one, "null").has("IsLatest", "false", "false")
	c.do("GET /box/k?versionId=null", "").gives("before")
	c.do("PUT /box/copy", "", "x-amz-copy-source: box/k?versionId="+one).is(200, "x-amz-copy-source-version-id: "+one)
	c.do("DELETE /box/k?versionId="+marker, "").is(204, "x-amz-delete-marker: true")
	c.do("GET /box/k", "").is(200, "x-amz-version-id: "+two).gives("two")

	c.setVersioning("Suspended")
	c.do("PUT /box/k", "replaces the null one").is(200)
	c.do("GET /box?versions&prefix=k", "").has("VersionId", "null", two, one)
	c.do("DELETE /box/k", "").is(204, "x-amz-version-id: null")
	c.do("GET /box?versions&prefix=k", "").has("VersionId", "null", two, one).has("Size", "3", "3")
	c.do("DELETE /box/k?versionId=null", "").is(204)
	c.do("DELETE /box/k?versionId="+two, "").is(204)
	c.do("GET /box/k", "").gives("one")
}

func retention(mode string, from time.Duration) string {
	return tags("Retention", tags("Mode", mode), tags("RetainUntilDate", time.Now().Add(from).UTC().Format(time.RFC3339)))
}

func TestObjectLock(t *testing.T) {
	c := newBucket(t)
	const bypass = "x-amz-bypass-governance-retention: true"
	config := func(days string) string {
		return tags("ObjectLockConfiguration", tags("ObjectLockEnabled", "Enabled"), tags("Rule/DefaultRetention", tags("Mode", "GOVERNANCE"), tags("Days", days)))
	}
	c.do("PUT /box/k", "x", "x-amz-object-lock-legal-hold: ON").fails(400, "InvalidRequest")
	c.do("PUT /box?object-lock", config("2")).fails(409, "InvalidBucketState")
	c.setVersioning("Enabled")
	c.do("PUT /box?object-lock", config("0")).fails(400, "InvalidRetentionPeriod")
	c.do("PUT /box?object-lock", config("2")).is(200)
	c.do("PUT /box?versioning", tags("VersioningConfiguration/Status", "Suspended")).fails(409, "InvalidBucketState")

	governed := "/box/k?versionId=" + c.do("PUT /box/k", "x").version()
	c.do("HEAD "+governed, "").is(200, "x-amz-object-lock-mode: GOVERNANCE")
	c.do("DELETE "+governed, "").denied()
	c.do("DELETE /box/k", "").is(204)
	c.do("PUT "+governed+"&retention", retention("GOVERNANCE", day)).denied()
	c.do("PUT "+governed+"&retention", retention("GOVERNANCE", 3*day)).is(200)
	c.do("PUT "+governed+"&legal-hold", tags("LegalHold/Status", "ON")).is(200)
	c.do("DELETE "+governed, "", bypass).denied()
	c.do("PUT "+governed+"&legal-hold", tags("LegalHold/Status", "OFF")).is(200)
	c.do("PUT /box?policy", policy("Allow", `"*"`, "s3:Delete*", "box/*", "")).is(204)
	c.addUser("alice").do("DELETE "+governed, "", bypass).denied()
	c.do("DELETE "+governed, "", bypass).is(204)

	id := c.do("PUT /box/k", "x").version()
	kept := "/box/k?versionId=" + id
	c.do("PUT "+kept+"&retention", retention("COMPLIANCE", 3*day), bypass).is(200)
	c = c.rebuilt()
	c.do("GET "+kept+"&retention", "").has("Mode", "COMPLIANCE")
	for _, looser := range []string{retention("GOVERNANCE", 4*day), retention("COMPLIANCE", day), tags("Retention")} {
		c.do("PUT "+kept+"&retention", looser, bypass).denied()
	}
	c.do("POST /box?delete", tags("Delete/Object", tags("Key", "k"), tags("VersionId", id)), bypass).has("Code", "AccessDenied")
	c.do("PUT /box?lifecycle", rules(tags("NoncurrentVersionExpiration/NoncurrentDays", "1"))).is(200)
	c.do("PUT /box/k", "y").is(200)
	c.expire(2*day + time.Hour)
	c.do("GET "+kept, "").gives("x")
	c.expire(4 * day)
	c.do("GET "+kept, "").fails(404, "NoSuchVersion")
}

func rules(each ...string) (document string) {
	for _, rule := range each {
		document += tags("Rule", tags("Status", "Enabled"), rule)
	}
	return tags("LifecycleConfiguration", document)
}

func (c client) expire(after time.Duration) {
	require.NoError(c.t, c.Expire(c.t.Context(), time.Now().Add(after)))
}

func TestLifecycle(t *testing.T) {
	c := newBucket(t)
	c.do("GET /box?lifecycle", "").fails(404, "NoSuchLifecycleConfiguration")
	c.do("PUT /box?lifecycle", rules(tags("Expiration/Days", "0"))).fails(400, "InvalidArgument")
	c.do("PUT /box?lifecycle", rules(tags("Expiration/Date", "2030-01-01T01:00:00Z"))).fails(400, "InvalidArgument")
	c.do("PUT /box?lifecycle", rules(
		tags("ID", "logs")+tags("Filter/Prefix", "log/")+tags("Expiration/Days", "2"),
		tags("Filter/And", tags("Tag", tags("Key", "t"), tags("Value", "1")), tags("ObjectSizeGreaterThan", "1"))+tags("Expiration/Days", "5"),
		tags("AbortIncompleteMultipartUpload/DaysAfterInitiation", "5"),
	)).is(200)
	c.do("GET /box?lifecycle", "").has("Days", "2", "5").has("Prefix", "log/")
	require.Contains(t, c.do("PUT /box/log/1", "x").Header.Get("X-Amz-Expiration"), `rule-id="logs"`)
	c.do("PUT /box/small", "x", "x-amz-tagging: t=1").is(200, "x-amz-expiration: ")
	c.do("PUT /box/tagged", "xx", "x-amz-tagging: t=1").is(200)
	c.do("PUT /box/untagged", "xx").is(200)
	c.do("POST /box/open?uploads", "").is(200)
	c.expire(2*day - time.Minute)
	c.do("GET /box", "").has("Key", "log/1", "small", "tagged", "untagged")
	c.expire(3 * day)
	c.do("GET /box", "").has("Key", "small", "tagged", "untagged")
	c.do("GET /box?uploads", "").has("Key", "open")
	c.expire(6 * day)
	c.do("GET /box", "").has("Key", "small", "untagged")
	c.do("GET /box?uploads", "").has("Key")
}

func TestLifecycleOfVersions(t *testing.T) {
	c := newBucket(t)
	c.setVersioning("Enabled")
	var ids []string
	for range 4 {
		ids = append(ids, c.do("PUT /box/k", "x").version())
	}
	c.do("PUT /box?lifecycle", rules(tags("NoncurrentVersionExpiration", tags("NoncurrentDays", "1"), tags("NewerNoncurrentVersions", "1")))).is(200)
	c.expire(2 * day)
	c.do("GET /box?versions", "").has("VersionId", ids[3], ids[2])
	c.do("PUT /box?lifecycle", rules(tags("Expiration/Days", "1"))).is(200)
	c.expire(2 * day)
	c.do("GET /box/k", "").is(404, "x-amz-delete-marker: true")
	c.do("GET /box/k?versionId="+ids[3], "").gives("x")
	c.do("PUT /box?lifecycle", rules(tags("NoncurrentVersionExpiration/NoncurrentDays", "1")+tags("Expiration/ExpiredObjectDeleteMarker", "true"))).is(200)
	c.expire(2 * day)
	c.do("GET /box?versions", "").has("Key")
	require.Zero(t, c.vault.Status().UnsealedBytes)
}
