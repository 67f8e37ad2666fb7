package signature

import (
	"crypto/sha1"
	"encoding/base64"
	"maps"
	"net/mail"
	"slices"
	"strconv"
	"strings"

	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3request"
)

// Version 2 is what boto3 and s3cmd make presigned URLs and forms with, unless they are told otherwise.

// signedByV2 has each parameter that picks an operation or what it acts on, so that a signature for one serves no
// other. It is sorted.
var signedByV2 = slices.Sorted(slices.Values(
	slices.Concat(s3request.Subresources, s3request.Overrides, []string{"partNumber", "versionId"})))

func (v Verifier) headerV2(h *s3request.Head, credential string) (Signature, error) {
	accessKey, claimed, found := strings.Cut(credential, ":")
	if !found {
		return Signature{}, s3error.Argument("The Authorization header must look like AWS ACCESS_KEY:SIGNATURE.")
	}
	date, amazons := dateOf(h)
	sent, err := mail.ParseDate(date)
	if err != nil || sent.Unix() < 0 {
		return Signature{}, errNoDate
	}
	if err := v.checkSkew(sent); err != nil {
		return Signature{}, err
	}
	if amazons {
		// It is signed with the other x-amz- headers.
		date = ""
	}
	texts, err := textsV2(h, date)
	if err != nil {
		return Signature{}, err
	}
	return v.matchV2(Signature{AccessKey: accessKey, Place: InHeader, Time: sent}, claimed, texts)
}

func (v Verifier) queryV2(h *s3request.Head) (Signature, error) {
	expires, err := strconv.ParseInt(h.Query.Get("Expires"), 10, 64)
	if err != nil || v.Now.Unix() > expires {
		return Signature{}, errExpired
	}
	texts, err := textsV2(h, h.Query.Get("Expires"))
	if err != nil {
		return Signature{}, err
	}
	s := Signature{AccessKey: h.Query.Get("AWSAccessKeyId"), Place: InQuery}
	return v.matchV2(s, h.Query.Get("Signature"), texts)
}

// textsV2 has the texts whose signature allows the request.
func textsV2(h *s3request.Head, date string) (texts []string, _ error) {
	query, err := queryV2(h)
	if err != nil {
		return nil, err
	}
	amazons := map[string]string{}
	for name := range h.Header {
		if s3request.IsAmazons(name) {
			amazons[strings.ToLower(name)] = h.Header.Get(name)
		}
	}
	lines := []string{h.Method, h.Header.Get("Content-Md5"), h.Header.Get("Content-Type"), date}
	for _, name := range slices.Sorted(maps.Keys(amazons)) {
		lines = append(lines, name+":"+amazons[name])
	}
	for _, path := range pathsV2(h) {
		texts = append(texts, strings.Join(lines, "\n")+"\n"+path+query)
	}
	return texts, nil
}

// pathsV2 has the spellings of the path with the bucket in it.
func pathsV2(h *s3request.Head) []string {
	bucket := "/" + escape(h.Bucket)
	if h.Bucket != "" && h.Key == "" {
		// Clients differ on whether a bucket's path ends in a slash.
		return []string{bucket, bucket + "/"}
	}
	paths := spellingsOfPath(h)
	if h.InHost {
		for i, path := range paths {
			paths[i] = bucket + path
		}
	}
	return paths
}

// queryV2 refuses a value that looks as if another parameter followed. The values are signed without escapes, so
// that one could be hidden in the one before it.
func queryV2(h *s3request.Head) (string, error) {
	var pairs []string
	for _, name := range signedByV2 {
		if !h.Query.Has(name) {
			continue
		}
		value := h.Query.Get(name)
		for _, rest := range strings.Split(value, "&")[1:] {
			if hidden, _, _ := strings.Cut(rest, "="); slices.Contains(signedByV2, hidden) {
				return "", s3error.Argument("The value of %s cannot be signed with version 2.", name)
			}
		}
		if value != "" {
			name += "=" + value
		}
		pairs = append(pairs, name)
	}
	if pairs == nil {
		return "", nil
	}
	return "?" + strings.Join(pairs, "&"), nil
}

// matchV2 completes a signature if what the request claims is that of one of the texts.
func (v Verifier) matchV2(s Signature, claimed string, texts []string) (Signature, error) {
	secret, err := v.secretOf(s.AccessKey)
	if err != nil {
		return Signature{}, err
	}
	for _, text := range texts {
		if equal(claimed, base64.StdEncoding.EncodeToString(mac(sha1.New, []byte(secret), text))) {
			s.Version = V2
			return s, nil
		}
	}
	return Signature{}, errMismatch
}
