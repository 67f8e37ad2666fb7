package api

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
	"github.com/nilchain/nilchain/offchain/s3/internal/xmldoc"
)

var errEmptyVersion = s3error.Argument("A version id cannot be empty.")

// target returns the version that the request names, and has the answer say which that is.
func (r *request) target(tx *vault.Tx, b *bucket, sets attributes, actions ...access.Action) (version, error) {
	id := r.Query.Get("versionId")
	if id == "" && r.Query.Has("versionId") {
		return version{}, errEmptyVersion
	}
	v, err := r.findVersion(tx, subject{object: object{b, r.Key}, versionID: id, sets: sets}, actions...)
	if err == nil && b.Versioning != neverVersioned {
		r.set("x-amz-version-id", v.id())
	}
	return v, err
}

func (r *request) readVersion(action access.Action) (found *bucket, v version, _ error) {
	err := r.view(func(tx *vault.Tx, b *bucket) (err error) {
		found = b
		v, err = r.target(tx, b, attributes{}, action)
		return err
	})
	return found, v, err
}

type edit func(*vault.Tx, object, *version) error

// changeVersion edits the version that the request names, and answers. A policy sees what it sets.
func (r *request) changeVersion(action access.Action, sets attributes, change edit) error {
	if err := r.update(func(tx *vault.Tx, b *bucket) error {
		o := object{b, r.Key}
		v, err := r.target(tx, b, sets, action)
		if err == nil {
			err = change(tx, o, &v)
			versions.Set(tx, o.keyOf(v), v)
		}
		return err
	}); err != nil {
		return err
	}
	return r.done()
}

// selection is the bytes of a version that a request is for.
type selection struct {
	first, end int64
	partial    bool
	// checksum is theirs, if that is known.
	checksum checksum
}

func (r *request) selectBytes(v version, c content) (selection, error) {
	wanted := r.Header.Get("Range")
	ifRange := r.Header.Get("If-Range")
	if ifRange != "" && ifRange != quoted(v.ETag) && ifRange != httpTime(v.Modified) {
		wanted = ""
	}
	if !r.Query.Has("partNumber") {
		s := selection{}
		if s.first, s.end, s.partial = httpapi.ParseRange(wanted, v.Size); !s.partial {
			s.checksum = v.Checksum
		} else if s.first >= s.end {
			r.set("Content-Range", "bytes */"+strconv.FormatInt(v.Size, 10))
			return s, errRange
		}
		return s, nil
	}
	number, err := r.partNumber()
	all := c.Parts
	if all == nil {
		all = []part{{Size: v.Size, Checksum: v.Checksum}}
	} else {
		r.set("x-amz-mp-parts-count", strconv.Itoa(len(all)))
	}
	switch {
	case err != nil:
		return selection{}, err
	case wanted != "":
		return selection{}, s3error.Request("A request cannot have both a range and a part number.")
	case number > len(all):
		return selection{}, s3error.Bad("InvalidPart", "The object has %d parts.", len(all))
	}
	s := selection{checksum: all[number-1].Checksum}
	for _, p := range all[:number] {
		s.first, s.end = s.end, s.end+p.Size
	}
	if s.partial = s.end > s.first; s.checksum.Algorithm != v.Checksum.Algorithm {
		s.checksum = checksum{}
	}
	s.checksum.Type = v.Checksum.Type
	return s, nil
}

var errRange = s3error.New(http.StatusRequestedRangeNotSatisfiable, "InvalidRange",
	"The requested range is not satisfiable.")

// getObject also answers HEAD.
func getObject(r *request) error {
	var (
		o        object
		v        version
		s        selection
		spans    []vault.Span
		modified bool
		unpin    = func() {}
	)
	for _, name := range contentHeaders {
		if r.Query.Has("response-"+name) && r.user() == access.Anonymous {
			return s3error.Request("An anonymous request cannot override the answer's headers.")
		}
	}
	if r.Header.Get(encryptionHeader) != "" {
		return s3error.Argument("%s is for writing an object.", encryptionHeader)
	}
	err := r.s.vault.Hold(r.inBucket(func(tx *vault.Tx, b *bucket) (err error) {
		o = object{b, r.Key}
		if v, err = r.target(tx, b, attributes{}, access.GetObject); err != nil {
			return err
		}
		if modified, err = checkRead(r.Header, "", v); err != nil || !modified {
			return err
		}
		var c content
		if r.Method == http.MethodGet || r.Query.Has("partNumber") {
			c = o.content(tx, v)
		}
		if s, err = r.selectBytes(v, c); err == nil && r.Method == http.MethodGet {
			spans = vault.Slice(c.Spans, s.first, s.end-s.first)
			unpin = tx.Pin(spans)
		}
		return err
	}))
	defer unpin()
	if err != nil {
		return err
	}
	reader := r.s.vault.NewReader(r.ctx, spans)
	defer reader.Close()
	// Until the first bytes are there, a failure can still have its own status.
	if err := reader.Ready(); err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	r.describe(o, v)
	if !modified {
		return r.begin(http.StatusNotModified)
	}
	if err := r.beginBytes(v, s); err != nil {
		return err
	}
	_, err = reader.WriteTo(progressWriter{r})
	return err
}

// describe sets the headers that tell of a version.
func (r *request) describe(o object, v version) {
	header := r.w.Header()
	header.Set("Content-Type", "binary/octet-stream")
	missing := 0
	for name, value := range v.Header {
		// A store may have one that would make a client refuse the whole answer.
		if !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(string(value)) {
			missing++
			r.set("x-amz-missing-meta", strconv.Itoa(missing))
			continue
		}
		if slices.Contains(contentHeaders, name) {
			name = http.CanonicalHeaderKey(name)
		}
		header[name] = []string{string(value)}
	}
	for _, name := range contentHeaders {
		r.set(http.CanonicalHeaderKey(name), r.Query.Get("response-"+name))
	}
	r.set("ETag", quoted(v.ETag))
	r.set("Last-Modified", httpTime(v.Modified))
	r.set("Accept-Ranges", "bytes")
	s := o.subject(r.Query.Get("versionId"), v)
	if len(v.Tags) > 0 && r.may(access.GetObjectTagging, s) {
		r.set("x-amz-tagging-count", strconv.Itoa(len(v.Tags)))
	}
	if v.Retention != nil && r.may(access.GetObjectRetention, s) {
		r.set("x-amz-object-lock-mode", string(v.Retention.Mode))
		r.set("x-amz-object-lock-retain-until-date", v.Retention.RetainUntilDate.Format(time.RFC3339Nano))
	}
	if v.LegalHold != "" && r.may(access.GetObjectLegalHold, s) {
		r.set("x-amz-object-lock-legal-hold", string(v.LegalHold))
	}
	if !r.Query.Has("versionId") {
		r.setExpiration(o, v)
	}
}

func (r *request) beginBytes(v version, s selection) error {
	if strings.EqualFold(r.Header.Get("X-Amz-Checksum-Mode"), "ENABLED") {
		r.setChecksum(s.checksum)
	}
	r.set("Content-Length", strconv.FormatInt(s.end-s.first, 10))
	if !s.partial {
		return r.begin(http.StatusOK)
	}
	r.set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", s.first, s.end-1, v.Size))
	return r.begin(http.StatusPartialContent)
}

type objectParts struct {
	PartsCount, PartNumberMarker, NextPartNumberMarker, MaxParts int
	IsTruncated                                                  bool
	Part                                                         []listedPart
}

func getAttributes(r *request) error {
	limit, limitErr := count("x-amz-max-parts", r.Header.Get("X-Amz-Max-Parts"), maxListed)
	const marker = "x-amz-part-number-marker"
	after, afterErr := count(marker, cmp.Or(r.Header.Get(marker), "0"), maxParts)
	var (
		v version
		c content
	)
	if err := cmp.Or(limitErr, afterErr, r.view(func(tx *vault.Tx, b *bucket) (err error) {
		if v, err = r.target(tx, b, attributes{}, access.GetObject, access.GetObjectAttributes); err == nil {
			c = object{b, r.Key}.content(tx, v)
			_, err = checkRead(r.Header, "", v)
		}
		return err
	})); err != nil {
		return err
	}
	var result struct {
		ETag         string `s3:",omitempty"`
		Checksum     *struct{ Elements []xmldoc.Element }
		ObjectParts  *objectParts
		StorageClass string `s3:",omitempty"`
		ObjectSize   *int64
	}
	for name := range strings.SplitSeq(strings.Join(r.Header.Values("X-Amz-Object-Attributes"), ","), ",") {
		switch strings.TrimSpace(name) {
		case "ETag":
			result.ETag = v.ETag
		case "StorageClass":
			result.StorageClass = standardClass
		case "ObjectSize":
			result.ObjectSize = &v.Size
		case "Checksum":
			if sum := v.Checksum; sum.Value != "" {
				// Here a composite checksum goes without the number of parts.
				sum.Value, _, _ = strings.Cut(sum.Value, "-")
				result.Checksum = &struct{ Elements []xmldoc.Element }{sum.elements()}
			}
		case "ObjectParts":
			result.ObjectParts = pageOfParts(c.Parts, after, limit)
		default:
			return s3error.Argument(
				"x-amz-object-attributes lists some of ETag, Checksum, ObjectParts, StorageClass and ObjectSize.")
		}
	}
	r.set("Last-Modified", httpTime(v.Modified))
	return answer(r, "GetObjectAttributesResponse", result)
}

func pageOfParts(all []part, after, limit int) *objectParts {
	if all == nil {
		return nil
	}
	page := &objectParts{PartsCount: len(all), PartNumberMarker: after, MaxParts: limit}
	for _, p := range all {
		if page.IsTruncated = p.Number > after && len(page.Part) == limit; page.IsTruncated {
			break
		} else if p.Number > after {
			listed := listedPart{PartNumber: p.Number, Size: p.Size, Checksum: p.Checksum.elements()}
			page.Part, page.NextPartNumberMarker = append(page.Part, listed), p.Number
		}
	}
	return page
}
