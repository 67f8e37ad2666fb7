package api

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"mime"
	"mime/multipart"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/versity/versitygw/auth"
	"github.com/versity/versitygw/s3err"
	"golang.org/x/net/http/httpguts"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3request"
	"github.com/nilchain/nilchain/offchain/s3/internal/xmldoc"
)

// A form has up to maxFields fields before its file, with maxFormBytes in all.
const maxFields, maxFormBytes = 256, 64 << 10

var errForm = s3error.Bad("MalformedPOSTRequest",
	"The body is not well-formed multipart/form-data, with up to %d bytes before the file.", maxFormBytes)

// form is what a browser posts. Its fields' names are in lower case.
type form struct {
	fields map[string]string
	file   *multipart.Part
	// tags are from the field tagging.
	tags []tag
}

// Read reads the file.
func (f form) Read(p []byte) (int, error) {
	n, err := f.file.Read(p)
	if err != nil && !errors.Is(err, io.EOF) && explain(err) == nil {
		err = errForm
	}
	return n, err
}

func readForm(r *request) (form, error) {
	f := form{fields: map[string]string{}}
	kind, parameters, err := mime.ParseMediaType(r.Header.Get("Content-Type"))
	if err != nil || kind != "multipart/form-data" {
		return f, s3error.New(http.StatusPreconditionFailed, "PreconditionFailed",
			"A POST to a bucket must be multipart/form-data.")
	}
	reader := multipart.NewReader(r.body, parameters["boundary"])
	for left, n := int64(maxFormBytes), 0; ; n++ {
		part, err := reader.NextRawPart()
		if errors.Is(err, io.EOF) {
			return f, s3error.Argument("The form has no field called file.")
		} else if err != nil || n == maxFields {
			return f, errForm
		}
		name := strings.ToLower(part.FormName())
		if name == "file" {
			f.file, f.fields["key"] = part, strings.ReplaceAll(f.fields["key"], "${filename}", part.FileName())
			return f, nil
		}
		value, err := io.ReadAll(io.LimitReader(part, left))
		left -= int64(len(name) + len(value))
		if err != nil || left <= 0 {
			return f, errForm
		}
		if earlier, repeated := f.fields[name]; repeated {
			value = []byte(earlier + "," + string(value))
		}
		f.fields[name] = string(value)
	}
}

// authenticateForm sets the user. It returns nil for a form without a policy, which is anonymous.
func (j writeJob) authenticateForm(fields map[string]string) (_ *auth.POSTPolicy, err error) {
	j.signed, err = j.accounts.verifier().VerifyForm(fields)
	if err != nil || j.user() == access.Anonymous {
		return nil, err
	}
	return auth.ParsePOSTPolicyBase64(fields["policy"])
}

// adopt has a form's fields take the place of the request's key and headers.
func (r *request) adopt(f *form) error {
	header := http.Header{"Referer": r.Header["Referer"], "User-Agent": r.Header["User-Agent"]}
	for name, value := range f.fields {
		if name == "acl" {
			name = "x-amz-acl"
		}
		if other, given := f.fields[name]; given && other != value {
			return s3error.Argument("The fields acl and x-amz-acl differ.")
		}
		valid := httpguts.ValidHeaderFieldName(name) && httpguts.ValidHeaderFieldValue(value)
		if valid && name != "referer" && name != "user-agent" {
			header.Set(name, value)
		} else if s3request.IsAmazons(name) || slices.Contains(contentHeaders, name) {
			return s3error.Argument("The field %.60q cannot be a header.", name)
		}
	}
	// No digest of the whole form is one of its file.
	r.body.Payload = ""
	r.Header, r.Key = header, f.fields["key"]
	if r.Key == "" {
		return s3error.Argument("The form has no field called key.")
	}
	if text, given := f.fields["tagging"]; given {
		document, err := parseXML[tagging]("Tagging", []byte(text))
		if err != nil {
			return err
		}
		f.tags = document.TagSet.Tag
	}
	return cmp.Or(s3request.CheckKey(r.Key), checkTags(f.tags, maxObjectTags), r.checkHeaders())
}

func (j writeJob) postObject() error {
	f, err := readForm(j.request)
	if err == nil {
		err = j.adopt(&f)
	}
	if err != nil {
		return err
	}
	policy, err := j.authenticateForm(f.fields)
	if err != nil {
		return err
	}
	covered := maps.Clone(f.fields)
	maps.DeleteFunc(covered, func(name, _ string) bool {
		return name == "awsaccesskeyid" || name == "signature" || name == "bucket"
	})
	accept := func(size int64) error {
		if policy == nil {
			return nil
		}
		upload := auth.PostPolicyEvalInput{Bucket: j.Bucket, Key: j.Key, ContentLength: size, Fields: covered}
		return policy.Evaluate(upload)
	}
	// The file is no longer than the request, and shorter by at most what else a form can have.
	if err := accept(max(j.body.Length-2*maxFormBytes, 0)); err != nil && !hasCode(err, "EntityTooSmall") {
		return err
	}
	if j.body.Length < 0 {
		return s3err.GetAPIError(s3err.ErrMissingContentLength)
	}
	v, err := j.put(f, -1, f.tags, accept)
	if err != nil {
		return err
	}
	return j.answerForm(f.fields, v)
}

func hasCode(err error, code string) bool {
	known, ok := errors.AsType[s3err.S3Error](err)
	return ok && known.BaseError().Code == code
}

func (j writeJob) answerForm(fields map[string]string, v version) error {
	target, err := url.Parse(cmp.Or(fields["success_action_redirect"], fields["redirect"]))
	if err == nil && (target.Scheme == "http" || target.Scheme == "https") {
		added := fmt.Sprintf("bucket=%s&key=%s&etag=%s",
			j.Bucket, url.QueryEscape(j.Key), url.QueryEscape(quoted(v.ETag)))
		target.RawQuery = strings.TrimPrefix(target.RawQuery+"&"+added, "&")
		j.w.set("Location", target.String())
		return j.w.send(http.StatusSeeOther, "", nil)
	}
	j.w.set("Location", j.location())
	switch status, _ := strconv.Atoi(fields["success_action_status"]); status {
	case http.StatusOK:
		return nil
	case http.StatusCreated:
		// This one document has no namespace.
		result := struct{ Location, Bucket, Key, ETag string }{j.location(), j.Bucket, j.Key, quoted(v.ETag)}
		body, err := xmldoc.Encode("PostResponse", "", result)
		if err != nil {
			return err
		}
		return j.w.send(status, xmlType, body)
	}
	return j.w.send(http.StatusNoContent, "", nil)
}

// location is the URL of the request's object.
func (r *request) location() string {
	u := url.URL{Scheme: r.origin.Scheme(), Host: r.Host, Path: "/" + r.Key}
	if !r.InHost {
		u.Path = "/" + r.Bucket + u.Path
	}
	return u.String()
}
