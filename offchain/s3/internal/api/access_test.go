package api_test

import (
	"cmp"
	"fmt"
	"strings"
	"testing"
)

func policy(effect, principal, action, resource, condition string) string {
	return fmt.Sprintf(`{"Version":"2012-10-17","Statement":[{"Effect":%q,"Principal":%s,"Action":%q,"Resource":"arn:aws:s3:::%s","Condition":%s}]}`,
		effect, principal, action, resource, cmp.Or(condition, "{}"))
}

func TestStrangersCanDoNothing(t *testing.T) {
	c := newBucket(t)
	c.setVersioning("Enabled")
	id, upload := c.do("PUT /box/k", "x").version(), c.begin("/box/k")
	lines := []string{"GET /box", "GET /box?list-type=2", "DELETE /box", "GET /box/k", "GET /box/none", "PUT /box/k", "DELETE /box/k", "DELETE /box/k?versionId=" + id,
		"POST /box/k?uploads", "PUT " + upload + "&partNumber=1", "GET " + upload, "POST " + upload, "DELETE " + upload, "DELETE /box/k?tagging", "PUT /box/k?acl"}
	for line, subresources := range map[string]string{
		"GET /box":    "acl cors encryption lifecycle location object-lock ownershipControls policy policyStatus publicAccessBlock tagging uploads versioning versions",
		"PUT /box":    "acl cors encryption lifecycle object-lock ownershipControls policy publicAccessBlock tagging versioning",
		"DELETE /box": "cors encryption lifecycle ownershipControls policy publicAccessBlock tagging",
		"GET /box/k":  "acl attributes legal-hold retention tagging",
	} {
		for name := range strings.FieldsSeq(subresources) {
			lines = append(lines, line+"?"+name)
		}
	}
	alice := c.addUser("alice")
	for _, stranger := range []client{alice, c.anonymous()} {
		for _, line := range lines {
			stranger.do(line, "").denied()
		}
		stranger.do("PUT /box/k?tagging", tags("Tagging/TagSet")).denied()
		stranger.do("PUT /box/k?legal-hold", tags("LegalHold/Status", "ON")).denied()
		stranger.do("PUT /box/k?retention", retention("COMPLIANCE", day)).denied()
	}
	alice.do("PUT /hers", "").is(200)
	alice.do("PUT /hers/k", "", "x-amz-copy-source: box/k").denied()
	alice.do("PUT "+alice.begin("/hers/k")+"&partNumber=1", "", "x-amz-copy-source: box/k").denied()
	alice.do("GET "+strings.Replace(upload, "/box/", "/hers/", 1), "").fails(404, "NoSuchUpload")
}

func TestACLs(t *testing.T) {
	c := newBucket(t)
	alice, nobody := c.addUser("alice"), c.anonymous()
	c.do("PUT /box/public", "x", "x-amz-acl: public-read").is(200)
	c.do("PUT /box/members", "x", "x-amz-acl: authenticated-read").is(200)
	c.do("PUT /box/hers", "x", "x-amz-grant-read: id=alice").is(200)
	c.do("PUT /box/k", "x", "x-amz-grant-read: id=bob").fails(400, "InvalidArgument")
	nobody.do("GET /box/public", "").gives("x")
	nobody.do("GET /box/public?response-content-type=text/html", "").fails(400, "InvalidRequest")
	nobody.do("GET /box/members", "").denied()
	alice.do("GET /box/members", "").gives("x")
	alice.do("GET /box/hers", "").gives("x")
	alice.do("GET /box/hers?acl", "").denied()

	document := c.do("GET /box/hers?acl", "").has("Permission", "READ").body
	c.do("PUT /box?acl", strings.Replace(document, "READ", "WRITE", 1)).is(200)
	alice.do("GET /box", "").denied()
	alice.do("PUT /box/written", "x").is(200)
	c.do("GET /box/written", "").denied()

	c.do("PUT /box?publicAccessBlock", tags("PublicAccessBlockConfiguration", tags("BlockPublicAcls", "true"), tags("IgnorePublicAcls", "true"), tags("BlockPublicPolicy", "true"))).is(200)
	nobody.do("GET /box/public", "").denied()
	c.do("PUT /box/k", "x", "x-amz-acl: public-read").denied()
	c.do("PUT /box?policy", policy("Allow", `"*"`, "s3:GetObject", "box/*", "")).denied()

	enforced := tags("OwnershipControls/Rule/ObjectOwnership", "BucketOwnerEnforced")
	c.do("PUT /box?ownershipControls", enforced).fails(400, "InvalidBucketAclWithObjectOwnership")
	c.do("PUT /box?acl", "", "x-amz-acl: private").is(200)
	c.do("PUT /box?ownershipControls", enforced).is(200)
	c.do("GET /box/written", "").gives("x")
	alice.do("GET /box/hers", "").denied()
	c.do("PUT /box/hers?acl", "", "x-amz-acl: private").fails(400, "AccessControlListNotSupported")
}

func TestPolicies(t *testing.T) {
	c := newBucket(t)
	alice, nobody := c.addUser("alice"), c.anonymous()
	set := func(text string) { t.Helper(); c.do("PUT /box?policy", text).is(204) }
	c.do("PUT /box/pub/k", "x", "x-amz-tagging: level=open").is(200)
	c.do("PUT /box/k", "x").is(200)
	c.do("GET /box?policy", "").fails(404, "NoSuchBucketPolicy")
	c.do("PUT /box?policy", "{").fails(400, "MalformedPolicy")

	text := policy("Allow", `"*"`, "s3:GetObject", "box/pub/*", "")
	set(text)
	c.do("GET /box?policy", "").gives(text)
	c.do("GET /box?policyStatus", "").has("IsPublic", "true")
	nobody.do("GET /box/pub/k", "").gives("x")
	nobody.do("GET /box/k", "").denied()
	nobody.do("PUT /box/pub/k", "y").denied()
	c.do("GET /box/k", "").gives("x")

	set(policy("Allow", `{"AWS":"alice"}`, "s3:GetObject", "box/*", `{"StringEquals":{"s3:ExistingObjectTag/level":"open"}}`))
	alice.do("GET /box/pub/k", "").gives("x")
	alice.do("GET /box/k", "").denied()
	nobody.do("GET /box/pub/k", "").denied()

	set(policy("Allow", `{"AWS":"alice"}`, "s3:ListBucket", "box", `{"StringLike":{"s3:prefix":"pub/*"},"IpAddress":{"aws:SourceIp":"127.0.0.0/8"}}`))
	alice.do("GET /box?prefix=pub/", "").has("Key", "pub/k")
	alice.do("GET /box?prefix=&prefix=pub/", "").fails(400, "InvalidArgument")

	set(policy("Deny", `"*"`, "s3:*", "box*", `{"Bool":{"aws:SecureTransport":false}}`))
	c.do("GET /box/k", "").denied()
	c.do("DELETE /box?policy", "").is(204)
	c.do("GET /box/k", "").gives("x")
}

func TestCORS(t *testing.T) {
	c := newBucket(t)
	const origin = "https://app.site.test"
	preflight := func(origin, method string) reply {
		return c.anonymous().do("OPTIONS /box/k", "", "Origin: "+origin, "Access-Control-Request-Method: "+method, "Access-Control-Request-Headers: x-amz-date")
	}
	preflight(origin, "PUT").is(403)
	c.do("PUT /box?cors", tags("CORSConfiguration/CORSRule", tags("AllowedOrigin", "https://*.site.test"), tags("AllowedMethod", "PUT"),
		tags("AllowedHeader", "*"), tags("ExposeHeader", "ETag"), tags("MaxAgeSeconds", "60"))).is(200)
	c.do("GET /box?cors", "").has("AllowedMethod", "PUT")
	preflight(origin, "PUT").is(200, "Access-Control-Allow-Origin: "+origin, "Access-Control-Allow-Headers: x-amz-date", "Access-Control-Max-Age: 60")
	preflight(origin, "DELETE").is(403)
	preflight("https://other.test", "PUT").is(403, "Access-Control-Allow-Origin: ")
	c.do("PUT /box/k", "x", "Origin: "+origin).is(200, "Access-Control-Allow-Origin: "+origin, "Access-Control-Expose-Headers: ETag")
	c.do("GET /box/k", "", "Origin: "+origin).is(200, "Access-Control-Allow-Origin: ")
}
