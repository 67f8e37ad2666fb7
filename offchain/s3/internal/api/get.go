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

// readJob reads an object.
type readJob struct{ call }

// selection is the bytes of a version that a request is for.
type selection struct {
	first, end int64
	partial    bool
	// checksum is theirs, if that is known.
	checksum checksum
}

func (j readJob) selectBytes(v version, c content) (selection, error) {
	wanted := j.Header.Get("Range")
	ifRange := j.Header.Get("If-Range")
	if ifRange != "" && ifRange != quoted(v.ETag) && ifRange != httpTime(v.Modified) {
		wanted = ""
	}
	if !j.Query.Has("partNumber") {
		var s selection
		s.first, s.end, s.partial = httpapi.ParseRange(wanted, v.Size)
		if !s.partial {
			s.checksum = v.Checksum
		} else if s.first >= s.end {
			j.w.set("Content-Range", "bytes */"+strconv.FormatInt(v.Size, 10))
			return s, errRange
		}
		return s, nil
	}
	number, err := j.partNumber()
	all := c.Parts
	if all == nil {
		all = []part{{Size: v.Size, Checksum: v.Checksum}}
	} else {
		j.w.set("x-amz-mp-parts-count", strconv.Itoa(len(all)))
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
	s.partial = s.end > s.first
	if s.checksum.Algorithm != v.Checksum.Algorithm {
		s.checksum = checksum{}
	}
	s.checksum.Type = v.Checksum.Type
	return s, nil
}

var errRange = s3error.New(http.StatusRequestedRangeNotSatisfiable, "InvalidRange",
	"The requested range is not satisfiable.")

// getObject also answers HEAD.
func (j readJob) getObject() error {
	var (
		o        object
		v        version
		s        selection
		spans    []vault.Span
		modified bool
		unpin    = func() {}
	)
	for _, name := range contentHeaders {
		if j.Query.Has("response-"+name) && j.user() == access.Anonymous {
			return s3error.Request("An anonymous request cannot override the answer's headers.")
		}
	}
	if j.Header.Get(encryptionHeader) != "" {
		return s3error.Argument("%s is for writing an object.", encryptionHeader)
	}
	err := j.store.vault.Hold(j.store.inBucket(func(tx *vault.Tx, b *bucket) (err error) {
		o = object{b, j.Key}
		if v, err = j.store.target(tx, b, attributes{}, access.GetObject); err != nil {
			return err
		}
		if modified, err = checkRead(j.Header, "", v); err != nil || !modified {
			return err
		}
		var c content
		if j.Method == http.MethodGet || j.Query.Has("partNumber") {
			c = o.content(tx, v)
		}
		if s, err = j.selectBytes(v, c); err == nil && j.Method == http.MethodGet {
			spans = vault.Slice(c.Spans, s.first, s.end-s.first)
			unpin = tx.Pin(spans)
		}
		return err
	}))
	defer unpin()
	if err != nil {
		return err
	}
	reader := j.store.vault.NewReader(j.ctx, spans)
	defer reader.Close()
	// Until the first bytes are there, a failure can still have its own status.
	if err := reader.Ready(); err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	j.describe(o, v)
	if !modified {
		return j.w.begin(http.StatusNotModified)
	}
	if err := j.beginBytes(v, s); err != nil {
		return err
	}
	_, err = reader.WriteTo(j.w)
	return err
}

// describe sets the headers that tell of a version.
func (j readJob) describe(o object, v version) {
	header := j.w.raw.Header()
	header.Set("Content-Type", "binary/octet-stream")
	missing := 0
	for name, value := range v.Header {
		// A store may have one that would make a client refuse the whole answer.
		if !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(string(value)) {
			missing++
			j.w.set("x-amz-missing-meta", strconv.Itoa(missing))
			continue
		}
		if slices.Contains(contentHeaders, name) {
			name = http.CanonicalHeaderKey(name)
		}
		header[name] = []string{string(value)}
	}
	for _, name := range contentHeaders {
		j.w.set(http.CanonicalHeaderKey(name), j.Query.Get("response-"+name))
	}
	j.w.set("ETag", quoted(v.ETag))
	j.w.set("Last-Modified", httpTime(v.Modified))
	j.w.set("Accept-Ranges", "bytes")
	s := o.subject(j.Query.Get("versionId"), v)
	if len(v.Tags) > 0 && j.guard.may(access.GetObjectTagging, s) {
		j.w.set("x-amz-tagging-count", strconv.Itoa(len(v.Tags)))
	}
	if v.Retention != nil && j.guard.may(access.GetObjectRetention, s) {
		j.w.set("x-amz-object-lock-mode", string(v.Retention.Mode))
		j.w.set("x-amz-object-lock-retain-until-date", v.Retention.RetainUntilDate.Format(time.RFC3339Nano))
	}
	if v.LegalHold != "" && j.guard.may(access.GetObjectLegalHold, s) {
		j.w.set("x-amz-object-lock-legal-hold", string(v.LegalHold))
	}
	if !j.Query.Has("versionId") {
		j.w.setExpiration(o, v)
	}
}

func (j readJob) beginBytes(v version, s selection) error {
	if strings.EqualFold(j.Header.Get("X-Amz-Checksum-Mode"), "ENABLED") {
		j.w.setChecksum(s.checksum)
	}
	j.w.set("Content-Length", strconv.FormatInt(s.end-s.first, 10))
	if !s.partial {
		return j.w.begin(http.StatusOK)
	}
	j.w.set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", s.first, s.end-1, v.Size))
	return j.w.begin(http.StatusPartialContent)
}

type objectParts struct {
	PartsCount int
	partPage
}

func (j readJob) getAttributes() error {
	limit, limitErr := count("x-amz-max-parts", j.Header.Get("X-Amz-Max-Parts"), maxListed)
	const marker = "x-amz-part-number-marker"
	after, afterErr := count(marker, cmp.Or(j.Header.Get(marker), "0"), maxParts)
	var (
		v version
		c content
	)
	if err := cmp.Or(limitErr, afterErr, j.store.view(func(tx *vault.Tx, b *bucket) (err error) {
		if v, err = j.store.target(tx, b, attributes{}, access.GetObject, access.GetObjectAttributes); err == nil {
			c = object{b, j.Key}.content(tx, v)
			_, err = checkRead(j.Header, "", v)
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
	for name := range strings.SplitSeq(strings.Join(j.Header.Values("X-Amz-Object-Attributes"), ","), ",") {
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
	j.w.set("Last-Modified", httpTime(v.Modified))
	return answer(j.w, "GetObjectAttributesResponse", result)
}

func pageOfParts(all []part, after, limit int) *objectParts {
	if all == nil {
		return nil
	}
	page := &objectParts{len(all), partPage{PartNumberMarker: after, MaxParts: limit}}
	for _, p := range all {
		listed := listedPart{PartNumber: p.Number, Size: p.Size, Checksum: p.Checksum.elements()}
		if p.Number > after && !page.add(listed) {
			break
		}
	}
	return page
}
