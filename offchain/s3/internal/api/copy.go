package api

import (
	"cmp"
	"io"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"strconv"
	"strings"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3request"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
	"github.com/nilchain/nilchain/offchain/s3/internal/xmldoc"
)

// A copy refers to its source's bytes. They are read only for a digest that is not known yet.

const copySourceHeader = "X-Amz-Copy-Source"

type copySource struct{ bucket, key, versionID string }

func parseCopySource(text string) (s copySource, _ error) {
	if strings.Contains(text, "  ") {
		// A signature takes any number of them for one.
		return s, s3error.Argument("Spaces in x-amz-copy-source must be written as %%20.")
	}
	path, versionID, hasVersion := strings.Cut(text, "?versionId=")
	// As at AWS, a plus sign is a space. Terraform writes one so.
	path, err := url.QueryUnescape(path)
	s.bucket, s.key, _ = strings.Cut(strings.TrimPrefix(path, "/"), "/")
	s.versionID = versionID
	if err != nil || s.bucket == "" || s.key == "" || hasVersion && versionID == "" {
		return s, s3error.Argument("x-amz-copy-source must look like bucket/key, encoded as in a URL.")
	}
	return s, s3request.CheckKey(s.key)
}

// source is the version that a request copies.
type source struct {
	copySource
	version
	content
	// hasID is set if its bucket has versions.
	hasID bool
	// secretTags is set if it has tags that the user may not read.
	secretTags bool
}

// openSource pins the source's bytes until unpin is called, which it must be even after an error.
func (j writeJob) openSource() (s source, unpin func(), err error) {
	unpin = func() {}
	if s.copySource, err = parseCopySource(j.Header.Get(copySourceHeader)); err != nil {
		return s, unpin, err
	}
	err = j.store.vault.Hold(func(tx *vault.Tx) (err error) {
		if s, err = j.findSource(tx, s.copySource); err == nil {
			unpin = tx.Pin(s.Spans)
		}
		return err
	})
	return s, unpin, err
}

func (j writeJob) findSource(tx *vault.Tx, named copySource) (s source, _ error) {
	b, err := findBucket(tx, named.bucket, j.Header.Get("X-Amz-Source-Expected-Bucket-Owner"))
	if err != nil {
		return s, err
	}
	o := object{b, named.key}
	v, err := j.store.findVersion(tx, subject{object: o, versionID: named.versionID}, access.GetObject)
	if hasCode(err, "MethodNotAllowed") {
		err = s3error.Request("The source of a copy cannot be a delete marker.")
	}
	if err != nil {
		return s, err
	}
	if modified, err := checkRead(j.Header, copySourceHeader+"-", v); err != nil || !modified {
		return s, errPrecondition
	}
	secretTags := len(v.Tags) > 0 && !j.guard.may(access.GetObjectTagging, o.subject(named.versionID, v))
	return source{named, v, o.content(tx, v), b.Versioning != neverVersioned, secretTags}, nil
}

func (w *response) setSourceVersion(s source) {
	if s.hasID {
		w.set("x-amz-copy-source-version-id", s.id())
	}
}

// digest reads pinned spans.
func (j writeJob) digest(spans []vault.Span, a algorithm) (etag string, _ checksum, _ error) {
	reader := j.store.vault.NewReader(j.ctx, spans)
	defer reader.Close()
	sums := newDigests(reader, a)
	if _, err := io.Copy(io.Discard, sums); err != nil {
		return "", checksum{}, err
	}
	return sums.finish()
}

// replaces reports whether a directive says to replace, rather than to copy.
func replaces(header http.Header, directive string) (bool, error) {
	switch value := header.Get(directive); value {
	case "", "COPY", "REPLACE":
		return value == "REPLACE", nil
	}
	return false, s3error.Argument("%s is COPY or REPLACE.", strings.ToLower(directive))
}

type copyResult struct {
	ETag         string
	LastModified xmlTime
	Checksum     []xmldoc.Element
}

// copyAttributes returns those of a copy of the source.
func (j writeJob) copyAttributes(tx *vault.Tx, o object, s source) (attributes, error) {
	newHeaders, headersErr := replaces(j.Header, "X-Amz-Metadata-Directive")
	newTags, tagsErr := replaces(j.Header, "X-Amz-Tagging-Directive")
	if !newTags && s.secretTags {
		return attributes{}, s3error.Denied("Copying the source's tags takes s3:GetObjectTagging. " +
			"To leave them behind, set x-amz-tagging-directive to REPLACE.")
	}
	var tags []tag
	if !newTags {
		tags = append([]tag{}, s.Tags...)
	}
	a, err := j.newAttributes(tx, o, tags)
	if err := cmp.Or(err, headersErr, tagsErr); err != nil || newHeaders {
		return a, err
	}
	changed := j.Header.Get("X-Amz-Storage-Class") + j.Header.Get(encryptionHeader) +
		j.Header.Get(redirectHeader) + j.Header.Get("X-Amz-Checksum-Algorithm")
	if s.copySource == (copySource{o.bucket.Name, o.key, ""}) && changed == "" {
		return a, s3error.Request("An object can be copied onto itself only to change its metadata.")
	}
	own := func(name string) bool { return name == encryptionHeader || name == redirectHeader }
	maps.DeleteFunc(a.Header, func(name string, _ []byte) bool { return !own(name) })
	for name, value := range s.Header {
		if !own(name) {
			a.Header[name] = value
		}
	}
	return a, nil
}

func (j writeJob) copyObject() error {
	wanted, err := parseAlgorithm(j.Header.Get("X-Amz-Checksum-Algorithm"))
	if err != nil {
		return err
	}
	var (
		s source
		o object
		v version
	)
	// A new kind of checksum takes reading the source, after which the copy is of that version.
	if wanted != "" {
		var unpin func()
		s, unpin, err = j.openSource()
		defer unpin()
		if err == nil {
			err = j.store.view(func(tx *vault.Tx, b *bucket) error {
				_, err := j.copyAttributes(tx, object{b, j.Key}, s)
				return err
			})
		}
		if err == nil && (s.Checksum.Algorithm != wanted || s.Checksum.Type != fullObject) {
			s.ETag, s.Checksum, err = j.digest(s.Spans, wanted)
			s.Checksum.Type, s.Parts = fullObject, nil
		}
	} else {
		s.copySource, err = parseCopySource(j.Header.Get(copySourceHeader))
	}
	if err != nil {
		return err
	}
	if err := j.store.update(func(tx *vault.Tx, b *bucket) (err error) {
		o = object{b, j.Key}
		if wanted == "" {
			if s, err = j.findSource(tx, s.copySource); err != nil {
				return err
			}
		}
		v = version{Size: s.Size, ETag: s.ETag, Checksum: s.Checksum}
		if v.attributes, err = j.copyAttributes(tx, o, s); err != nil {
			return err
		}
		tx.Retain(s.Spans)
		return j.addVersion(tx, o, &v, s.content)
	}); err != nil {
		return err
	}
	j.w.announce(o, v)
	j.w.setSourceVersion(s)
	return answer(j.w, "CopyObjectResult", copyResult{quoted(v.ETag), xmlTime(v.Modified), v.Checksum.elements()})
}

var copyRange = regexp.MustCompile(`^bytes=(\d{1,18})-(\d{1,18})$`)

func sourceRange(header http.Header, size int64) (first, length int64, _ error) {
	text := header.Get(copySourceHeader + "-Range")
	if text == "" {
		return 0, size, nil
	}
	var last int64
	found := copyRange.FindStringSubmatch(text)
	if found != nil {
		// That many digits fit.
		first, _ = strconv.ParseInt(found[1], 10, 64)
		last, _ = strconv.ParseInt(found[2], 10, 64)
	}
	switch {
	case found == nil || last < first:
		return 0, 0, s3error.Argument("x-amz-copy-source-range must look like bytes=first-last.")
	case last >= size:
		return 0, 0, errRange
	}
	return first, last - first + 1, nil
}

func (j uploadJob) copyPart() error {
	number, u, err := j.beginPart()
	if err != nil {
		return err
	}
	s, unpin, err := j.writes().openSource()
	defer unpin()
	if err != nil {
		return err
	}
	first, length, err := sourceRange(j.Header, s.Size)
	if err != nil {
		return err
	} else if length > maxPutBytes {
		return errTooLarge
	}
	p := part{Number: number, Size: length, ETag: s.ETag, Spans: vault.Slice(s.Spans, first, length)}
	if length != s.Size || s.Parts != nil || u.Checksum.Algorithm != "" {
		if p.ETag, p.Checksum, err = j.writes().digest(p.Spans, u.Checksum.Algorithm); err != nil {
			return err
		}
	}
	if err := j.addPart(&p, func(tx *vault.Tx) { tx.Retain(p.Spans) }); err != nil {
		return err
	}
	j.w.setSourceVersion(s)
	return answer(j.w, "CopyPartResult", copyResult{quoted(p.ETag), xmlTime(p.Modified), p.Checksum.elements()})
}
