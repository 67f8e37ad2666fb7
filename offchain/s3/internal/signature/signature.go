// Package signature checks S3's signatures of versions 4 and 2, in headers, queries and forms, and the bodies that
// they cover.
//
// The text to sign is built from a parsed head, and never from the request's bytes. Where several spellings are tried,
// each means the same request.
package signature

import (
	"crypto/hmac"
	"hash"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3request"
)

// maxSkew is how far a client's clock may be from the server's.
const maxSkew = 15 * time.Minute

// Version is that of a signature, by the name that it has in a request and in a policy.
type Version string

// The versions.
const (
	V2 Version = "AWS"
	V4 Version = "AWS4-HMAC-SHA256"
)

// Place is where a request has its signature, by the name that it has in a policy.
type Place string

// The places.
const (
	InHeader Place = "REST-HEADER"
	InQuery  Place = "REST-QUERY-STRING"
	InForm   Place = "POST"
)

// Signature is one that has been checked. The zero value is that of an anonymous request.
type Signature struct {
	AccessKey string
	Version   Version
	Place     Place
	// Time is when it was made. It is zero in a query or a form of version 2, which does not say.
	Time time.Time

	// seed signs a body's chunks. Only a header of version 4 has one.
	seed *chain
}

// Verifier checks signatures as of one moment.
type Verifier struct {
	// Secret returns an access key's secret key, which is empty if there is no such user.
	Secret func(accessKey string) (string, error)
	Now    time.Time
}

var (
	errMismatch = s3error.New(http.StatusForbidden, "SignatureDoesNotMatch",
		"The signature is not the one that your secret key gives for this request.")
	errExpired = s3error.Denied("Request has expired")
	errEarly   = s3error.Denied("Request is not valid yet")
	errNoDate  = s3error.Denied("A signed request needs a valid Date or x-amz-date header.")
)

func hasV4Query(h *s3request.Head) bool {
	return slices.ContainsFunc([]string{"X-Amz-Algorithm", "X-Amz-Credential", "X-Amz-Signature"}, h.Query.Has)
}

func hasV2Query(h *s3request.Head) bool { return h.Query.Has("AWSAccessKeyId") }

// Claimed reports whether a head has an S3 signature, right or wrong.
func Claimed(h *s3request.Head) bool {
	return strings.HasPrefix(h.Header.Get("Authorization"), string(V2)) || hasV4Query(h) || hasV2Query(h)
}

// Verify checks the signature of a head, if that has one.
func (v Verifier) Verify(h *s3request.Head) (Signature, error) {
	authorization, v4Query, v2Query := h.Header.Get("Authorization"), hasV4Query(h), hasV2Query(h)
	scheme, rest, _ := strings.Cut(authorization, " ")
	switch {
	case authorization != "" && (v4Query || v2Query), v4Query && v2Query:
		return Signature{}, s3error.Argument("A request has one signature, in its header or in its query.")
	case v4Query:
		return v.queryV4(h)
	case v2Query:
		return v.queryV2(h)
	case authorization == "":
		return Signature{}, nil
	case Version(scheme) == V4:
		return v.headerV4(h, rest)
	case Version(scheme) == V2:
		return v.headerV2(h, rest)
	}
	return Signature{}, s3error.Argument("The Authorization header must start with %s or %s.", V4, V2)
}

// VerifyForm checks the signature of a form's policy, if it has either. The fields' names are in lower case.
func (v Verifier) VerifyForm(fields map[string]string) (Signature, error) {
	policy, keyV2, signedV2 := fields["policy"], fields["awsaccesskeyid"], fields["signature"]
	switch {
	case policy != "" && keyV2 != "" && signedV2 != "":
		return v.matchV2(Signature{AccessKey: keyV2, Place: InForm}, signedV2, []string{policy})
	case policy != "" && Version(fields["x-amz-algorithm"]) == V4 && fields["x-amz-signature"] != "":
		return v.formV4(fields)
	case policy+keyV2+signedV2+fields["x-amz-credential"]+fields["x-amz-signature"] == "":
		return Signature{}, nil
	}
	return Signature{}, s3error.Argument("A signed form needs a policy, a credential and a signature.")
}

func (v Verifier) secretOf(accessKey string) (string, error) {
	secret, err := v.Secret(accessKey)
	if err == nil && secret == "" {
		err = s3error.New(http.StatusForbidden, "InvalidAccessKeyId", "There is no user %.70q.", accessKey)
	}
	return secret, err
}

func (v Verifier) checkSkew(sent time.Time) error {
	if v.Now.Sub(sent).Abs() > maxSkew {
		return s3error.New(http.StatusForbidden, "RequestTimeTooSkewed",
			"The request's time is more than 15 minutes from the server's, which is %s.",
			v.Now.UTC().Format(time.RFC3339))
	}
	return nil
}

func mac(kind func() hash.Hash, key []byte, text string) []byte {
	h := hmac.New(kind, key)
	h.Write([]byte(text))
	return h.Sum(nil)
}

func equal(a, b string) bool { return hmac.Equal([]byte(a), []byte(b)) }

// escape leaves only letters, digits and -._~ as they are.
func escape(text string) string { return strings.ReplaceAll(url.QueryEscape(text), "+", "%20") }

// spellingsOfPath has AWS's own, which a proxy may have changed, and the one that arrived, which some clients sign.
func spellingsOfPath(h *s3request.Head) []string {
	return slices.Compact([]string{strings.ReplaceAll(escape(h.Path), "%2F", "/"), h.SentPath})
}
