package api

import (
	"crypto/hmac"
	"crypto/sha1"
	"encoding/base64"
	"maps"
	"net/http"
	"net/mail"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
)

// Version 2 is what boto3 and s3cmd make presigned URLs and forms with, unless they are told otherwise.

const maxSkew = 15 * time.Minute

var errSignature = s3error.New(http.StatusForbidden, "SignatureDoesNotMatch", "The signature is not the one that your secret key gives for this request.")

func (r *request) checkV2Header(authorization string) error {
	accessKey, signature, found := strings.Cut(strings.TrimPrefix(authorization, "AWS "), ":")
	if !found {
		return s3error.Argument("The Authorization header must look like AWS ACCESS_KEY:SIGNATURE.")
	}
	date, signedDate := r.Header.Get("X-Amz-Date"), ""
	if date == "" {
		date, signedDate = r.Header.Get("Date"), r.Header.Get("Date")
	}
	sent, err := mail.ParseDate(date)
	switch {
	case err != nil || sent.Unix() < 0:
		return s3error.Denied("A signed request needs a valid Date or x-amz-date header.")
	case time.Since(sent).Abs() > maxSkew:
		return s3error.New(http.StatusForbidden, "RequestTimeTooSkewed", "The request's time is more than 15 minutes from the server's.")
	}
	return r.checkV2(accessKey, signature, signedDate)
}

func (r *request) checkV2Query() error {
	expires, err := strconv.ParseInt(r.query.Get("Expires"), 10, 64)
	if err != nil || time.Now().Unix() > expires {
		return s3error.Denied("Request has expired")
	}
	return r.checkV2(r.query.Get("AWSAccessKeyId"), r.query.Get("Signature"), r.query.Get("Expires"))
}

func (r *request) checkV2(accessKey, signature, date string) error {
	lines := []string{r.Method, r.Header.Get("Content-Md5"), r.Header.Get("Content-Type"), date}
	amz := map[string]string{}
	for name, values := range r.Header {
		if strings.HasPrefix(name, "X-Amz-") {
			amz[strings.ToLower(name)] = strings.Join(values, ",")
		}
	}
	for _, name := range slices.Sorted(maps.Keys(amz)) {
		lines = append(lines, name+":"+amz[name])
	}
	path, _, _ := strings.Cut(r.RequestURI, "?")
	if name := r.s.hostBucket(r.Request); name != "" {
		path = "/" + name + path
	}
	// Clients differ on whether a bucket's path ends in a slash.
	paths := []string{path}
	if r.key == "" {
		paths = append(paths, path+"/")
	}
	texts := make([]string, len(paths))
	for i, path := range paths {
		texts[i] = strings.Join(lines, "\n") + "\n" + path + r.signedQuery()
	}
	if err := r.verifyV2(accessKey, signature, texts...); err != nil {
		return err
	}
	return r.decodeUnsigned()
}

// signedQuery has each parameter that picks an operation, so that a signature for one serves no other.
func (r *request) signedQuery() (query string) {
	for _, name := range slices.Sorted(maps.Keys(r.query)) {
		if slices.Contains(subresources, name) || name == "partNumber" || name == "versionId" || strings.HasPrefix(name, "response-") {
			if query += "&" + name; r.query.Get(name) != "" {
				query += "=" + r.query.Get(name)
			}
		}
	}
	return strings.Replace(query, "&", "?", 1)
}

// verifyV2 sets the user if the signature is of one of the texts.
func (r *request) verifyV2(accessKey, signature string, texts ...string) error {
	secret, err := r.s.secretKey(accessKey)
	if err != nil {
		return err
	}
	for _, text := range texts {
		mac := hmac.New(sha1.New, []byte(secret))
		mac.Write([]byte(text))
		if hmac.Equal([]byte(signature), base64.StdEncoding.AppendEncode(nil, mac.Sum(nil))) {
			r.user = access.User(accessKey)
			return nil
		}
	}
	return errSignature
}
