// Package s3request reads the head of an S3 request. The signature, the route and the policy all go by that one
// reading, so none can take a request for another. What could be read in two ways is refused.
package s3request

import (
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/http/httpguts"

	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
)

const maxKeyBytes = 1024

// Subresources has the query parameters that pick an operation.
var Subresources = []string{
	"acl", "attributes", "cors", "delete", "encryption", "legal-hold", "lifecycle", "location", "object-lock",
	"ownershipControls", "policy", "policyStatus", "publicAccessBlock", "retention", "tagging", "uploadId", "uploads",
	"versioning", "versions",
}

// Overrides has the query parameters that replace a header of the answer.
var Overrides = []string{
	"response-cache-control", "response-content-disposition", "response-content-encoding",
	"response-content-language", "response-content-type", "response-expires",
}

// sets are the parameters that may have several values. A signature does not cover their order.
var sets = []string{"x-amz-object-attributes", "x-amz-optional-object-attributes"}

// Head is all of a request but its body.
type Head struct {
	Method, Host string
	// Path is decoded. SentPath is the spelling of it that arrived.
	Path, SentPath string
	// Bucket and Key are empty in a request that names none. InHost is set if the host names the bucket.
	Bucket, Key string
	InHost      bool
	// Query has no parameter with two different values, but for the sets of attributes.
	Query url.Values
	// Header has one value for each name, with commas between the lines of one that is repeated. It includes the
	// query's x-amz- parameters.
	Header http.Header
	// Length is that of the body as it is sent, or -1 if the client does not say.
	Length int64
}

// Parse takes the domains, in lower case, under which a host's first labels name a bucket.
func Parse(r *http.Request, domains []string) (*Head, error) {
	target := r.URL
	absolute := (target.Scheme == "http" || target.Scheme == "https") && target.Host != "" && target.User == nil
	if !absolute && (target.Scheme != "" || !strings.HasPrefix(target.Path, "/")) {
		return nil, s3error.Bad("InvalidURI", "A request's target is a path that starts with a slash.")
	}
	h := &Head{Method: r.Method, Host: r.Host, Path: target.Path, SentPath: target.RawPath, Length: r.ContentLength}
	if h.SentPath == "" {
		h.SentPath = target.EscapedPath()
	}
	if h.Path == "" {
		h.Path, h.SentPath = "/", "/"
	}
	err := h.findObject(domains)
	if err != nil {
		return nil, err
	}
	h.Query, err = parseQuery(target.RawQuery)
	if err != nil {
		return nil, err
	}
	h.Header, err = mergeHeaders(r.Header, h.Query)
	if err != nil {
		return nil, err
	}
	return h, nil
}

func (h *Head) findObject(domains []string) error {
	h.Bucket, h.Key = bucketOfHost(h.Host, domains), h.Path[1:]
	h.InHost = h.Bucket != ""
	if !h.InHost {
		h.Bucket, h.Key, _ = strings.Cut(h.Key, "/")
	}
	if h.Bucket == "" && h.Key != "" {
		return s3error.Bad("InvalidURI", "The path has a key, and no bucket before it.")
	}
	return CheckKey(h.Key)
}

// bucketOfHost goes by the longest domain that fits.
func bucketOfHost(hostAndPort string, domains []string) (name string) {
	host, _, err := net.SplitHostPort(hostAndPort)
	if err != nil {
		host = hostAndPort
	}
	host = strings.TrimSuffix(strings.ToLower(host), ".")
	for _, domain := range domains {
		if host == domain {
			return ""
		}
		before, found := strings.CutSuffix(host, "."+domain)
		if found && (name == "" || len(before) < len(name)) {
			name = before
		}
	}
	return name
}

// CheckKey refuses what cannot be an object's key.
func CheckKey(key string) error {
	switch {
	case len(key) > maxKeyBytes:
		return s3error.Bad("KeyTooLongError", "A key has at most %d bytes.", maxKeyBytes)
	case !utf8.ValidString(key) || strings.Contains(key, "\x00"):
		return s3error.Bad("InvalidURI", "A key is UTF-8 text, without a zero byte.")
	}
	return nil
}

func parseQuery(text string) (url.Values, error) {
	// Some clients leave semicolons as they are.
	query, err := url.ParseQuery(strings.ReplaceAll(text, ";", "%3B"))
	if err != nil {
		return nil, s3error.Bad("InvalidURI", "The query cannot be read.")
	}
	for name, values := range query {
		differ := slices.ContainsFunc(values, func(value string) bool { return value != values[0] })
		switch {
		case differ && !slices.Contains(sets, strings.ToLower(name)):
			return nil, s3error.Argument("The parameter %.60q has two values.", name)
		case slices.Contains(Overrides, name) && !httpguts.ValidHeaderFieldValue(values[0]):
			return nil, errNoHeader(name)
		}
	}
	return query, nil
}

func errNoHeader(name string) error {
	return s3error.Argument("The parameter %.60q has a character that a header cannot have.", name)
}

// IsAmazons reports whether a name starts with x-amz-, in any case.
func IsAmazons(name string) bool {
	const prefix = "x-amz-"
	return len(name) >= len(prefix) && strings.EqualFold(name[:len(prefix)], prefix)
}

// mergeHeaders joins lines as both versions of signatures do. A handler that read only the first line would act on a
// part of what was signed.
func mergeHeaders(sent http.Header, query url.Values) (http.Header, error) {
	header := make(http.Header, len(sent))
	for name, lines := range sent {
		header[name] = []string{strings.Join(lines, ",")}
	}
	for name, values := range query {
		if !IsAmazons(name) {
			continue
		}
		value := strings.Join(slices.Compact(slices.Clone(values)), ",")
		if !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			return nil, errNoHeader(name)
		}
		if other := header.Values(name); other != nil && other[0] != value {
			return nil, s3error.Argument("The request gives %.60s two values.", strings.ToLower(name))
		}
		header.Set(name, value)
	}
	return header, nil
}
