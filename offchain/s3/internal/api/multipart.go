package api

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
	"github.com/nilchain/nilchain/offchain/s3/internal/xmldoc"
)

const (
	maxParts     = 10_000
	minPartBytes = 5 << 20
	// maxSpans bounds the record of an object that is made of copies of parts of others. 5 TiB in
	// ordinary parts take fewer than 100,000.
	maxSpans = 1 << 20
)

var errNoSuchUpload = s3error.Missing("NoSuchUpload",
	"The upload does not exist. It may have been aborted or completed.")

// uploadJob has the operations of multipart uploads.
type uploadJob struct{ call }

func (j uploadJob) writes() writeJob { return writeJob(j) }

func partKey(uploadID string, number int) string { return fmt.Sprintf("%s\x00%05d", uploadID, number) }

func (o object) dropUpload(tx *vault.Tx, id string) {
	for _, p := range parts.Range(tx, id+"\x00", "") {
		tx.Release(p.Spans)
		parts.Delete(tx, partKey(id, p.Number))
	}
	uploads.Delete(tx, o.prefix()+id)
}

// findUpload returns the request's upload. A policy judges the request by what the upload was begun with.
func (j uploadJob) findUpload(tx *vault.Tx, b *bucket, action access.Action) (upload, error) {
	o := object{b, j.Key}
	u, found := uploads.Get(tx, o.prefix()+j.Query.Get("uploadId"))
	s := subject{object: o, acl: j.guard.replaced(tx, o), sets: u.attributes, upload: &u}
	if !found {
		u.Initiator = j.user()
	}
	if err := j.guard.authorize(s, action); err != nil {
		return upload{}, err
	}
	if !found {
		return u, errNoSuchUpload
	}
	return u, nil
}

func uploadChecksum(header http.Header) (c checksum, err error) {
	if c.Algorithm, err = parseAlgorithm(header.Get("X-Amz-Checksum-Algorithm")); err != nil {
		return c, err
	}
	c.Type = checksumType(strings.ToUpper(header.Get("X-Amz-Checksum-Type")))
	if c.Algorithm == "CRC64NVME" {
		c.Type = cmp.Or(c.Type, fullObject)
	} else if c.Algorithm != "" {
		c.Type = cmp.Or(c.Type, composite)
	}
	if c.Type == "" || c.Type == fullObject && c.Algorithm.isCRC() ||
		c.Type == composite && c.Algorithm != "" && c.Algorithm != "CRC64NVME" {
		return c, nil
	}
	return c, s3error.Request("The checksum type %.40q does not go with the algorithm %q.", c.Type, c.Algorithm)
}

func (j uploadJob) createUpload() (err error) {
	// Ids sort by time, as listings do.
	id := hexID(uint64(time.Now().UnixNano())) + rand.Text()
	u := upload{Initiator: j.user(), Initiated: now(), Declared: declared(j.request)}
	if u.Checksum, err = uploadChecksum(j.Header); err != nil {
		return err
	}
	if err := j.store.update(func(tx *vault.Tx, b *bucket) (err error) {
		o := object{b, j.Key}
		if u.attributes, err = j.writes().newAttributes(tx, o, nil); err != nil {
			return err
		}
		uploads.Set(tx, o.prefix()+id, u)
		j.w.setAbortDate(o, u)
		return nil
	}); err != nil {
		return err
	}
	j.w.set("x-amz-checksum-algorithm", string(u.Checksum.Algorithm))
	j.w.set("x-amz-checksum-type", string(u.Checksum.Type))
	j.w.set(encryptionHeader, string(u.Header[encryptionHeader]))
	return answer(j.w, "InitiateMultipartUploadResult", struct {
		Bucket, Key string
		UploadID    string `s3:"UploadId"`
	}{j.Bucket, j.Key, id})
}

func (r *request) partNumber() (int, error) {
	number, err := strconv.Atoi(r.Query.Get("partNumber"))
	if err != nil || number < 1 || number > maxParts {
		return 0, s3error.Argument("A part's number is from 1 to %d.", maxParts)
	}
	return number, nil
}

// beginPart makes the checks that come before a part's bytes.
func (j uploadJob) beginPart() (number int, u upload, _ error) {
	number, err := j.partNumber()
	if err != nil {
		return 0, u, err
	}
	err = j.store.view(func(tx *vault.Tx, b *bucket) (err error) {
		u, err = j.findUpload(tx, b, access.PutObject)
		return err
	})
	j.w.set(encryptionHeader, string(u.Header[encryptionHeader]))
	return number, u, err
}

// addPart replaces any part of the same number. retain adds the references to its spans.
func (j uploadJob) addPart(p *part, retain func(*vault.Tx)) error {
	return j.store.update(func(tx *vault.Tx, b *bucket) error {
		if _, err := j.findUpload(tx, b, access.PutObject); err != nil {
			return err
		}
		key := partKey(j.Query.Get("uploadId"), p.Number)
		old, _ := parts.Get(tx, key)
		tx.Release(old.Spans)
		retain(tx)
		p.Modified = now()
		parts.Set(tx, key, *p)
		return nil
	})
}

func (j uploadJob) uploadPart() error {
	number, u, err := j.beginPart()
	if err != nil {
		return err
	}
	got, err := j.writes().receive(j.body, j.body.Length, u.Checksum.Algorithm)
	if err != nil {
		return err
	}
	defer got.Close()
	p := part{Number: number, Size: got.Size, ETag: got.etag, Checksum: got.checksum, Spans: got.Spans}
	if err := j.addPart(&p, func(tx *vault.Tx) { tx.Adopt(got.Staged) }); err != nil {
		return err
	}
	j.w.set("ETag", quoted(p.ETag))
	j.w.setChecksum(p.Checksum)
	return nil
}

func (j uploadJob) abortUpload() error {
	condition := j.Header.Get("X-Amz-If-Match-Initiated-Time")
	initiated, given := parseTime(condition)
	if !given && condition != "" {
		return s3error.Argument("x-amz-if-match-initiated-time must be a date as HTTP writes it.")
	}
	return j.store.update(func(tx *vault.Tx, b *bucket) error {
		u, err := j.findUpload(tx, b, access.AbortMultipartUpload)
		if err != nil {
			return err
		}
		if given && !initiated.Equal(u.Initiated) {
			return errPrecondition
		}
		object{b, j.Key}.dropUpload(tx, j.Query.Get("uploadId"))
		return nil
	})
}

type partList struct{ Part []completedPart }

// completedPart is a part as the client lists it.
type completedPart struct {
	PartNumber int    `s3:",required"`
	ETag       string `s3:",required"`
	Checksum   []xmldoc.Element
}

func (l completedPart) describes(p part) bool {
	differs := func(sum xmldoc.Element) bool {
		return sum.Text != "" && sum != xmldoc.Element{Name: p.Checksum.Algorithm.element(), Text: p.Checksum.Value}
	}
	return strings.Trim(l.ETag, `" `) == p.ETag && !slices.ContainsFunc(l.Checksum, differs)
}

// assemble returns the content of the listed parts.
func assemble(tx *vault.Tx, uploadID string, listed []completedPart) (c content, size int64, _ error) {
	for i, l := range listed {
		if i > 0 && l.PartNumber <= listed[i-1].PartNumber {
			return c, 0, s3error.Bad("InvalidPartOrder", "The parts must be listed in ascending order.")
		}
		p, found := parts.Get(tx, partKey(uploadID, l.PartNumber))
		if !found || !l.describes(p) {
			return c, 0, s3error.Bad("InvalidPart",
				"Part %d was not uploaded, or has another ETag or checksum.", l.PartNumber)
		}
		c.Spans = append(c.Spans, p.Spans...)
		if len(c.Spans) > maxSpans {
			return c, 0, s3error.Bad("EntityTooLarge",
				"The object is copied together from more than %d ranges.", maxSpans)
		}
		p.Spans, p.Modified = nil, time.Time{}
		c.Parts = append(c.Parts, p)
		size += p.Size
	}
	for _, p := range c.Parts[:len(c.Parts)-1] {
		if p.Size < minPartBytes {
			return c, 0, s3error.Bad("EntityTooSmall", "Part %d is smaller than 5 MiB, and is not the last.", p.Number)
		}
	}
	return c, size, nil
}

// checkWhole compares an assembled object with what the request's headers say of it.
func checkWhole(header http.Header, v version) error {
	wanted, err := checksumIn(header)
	size := header.Get("X-Amz-Mp-Object-Size")
	kind := checksumType(strings.ToUpper(header.Get("X-Amz-Checksum-Type")))
	bare, _, _ := strings.Cut(v.Checksum.Value, "-")
	switch {
	case err != nil:
		return err
	case size != "" && size != strconv.FormatInt(v.Size, 10):
		return s3error.Request("The parts have %d bytes, and not x-amz-mp-object-size.", v.Size)
	case kind != "" && kind != v.Checksum.Type:
		return badDigest("checksum type")
	case wanted.Value != "" &&
		(wanted.Algorithm != v.Checksum.Algorithm || wanted.Value != v.Checksum.Value && wanted.Value != bare):
		return badDigest(string(wanted.Algorithm))
	}
	return nil
}

func (j uploadJob) complete(tx *vault.Tx, o object, listed []completedPart) (version, error) {
	id := j.Query.Get("uploadId")
	u, err := j.findUpload(tx, o.bucket, access.PutObject)
	if v, exists := o.current(tx); errors.Is(err, errNoSuchUpload) && exists && v.Upload == id && id != "" {
		// The answer to an earlier try may have been lost.
		return v, nil
	}
	if err != nil {
		return version{}, err
	}
	if len(listed) == 0 || len(listed) > maxParts {
		return version{}, s3error.XML("An upload is completed with 1 to %d parts.", maxParts)
	}
	c, size, err := assemble(tx, id, listed)
	v := version{attributes: u.attributes, Size: size, Upload: id}
	if err == nil {
		v.ETag, v.Checksum, err = combine(u.Checksum, c.Parts)
	}
	if err := cmp.Or(err, checkWhole(j.Header, v)); err != nil {
		return v, err
	}
	tx.Retain(c.Spans)
	o.dropUpload(tx, id)
	return v, j.writes().addVersion(tx, o, &v, c)
}

func (j uploadJob) completeUpload() error {
	if err := j.store.view(func(tx *vault.Tx, b *bucket) error {
		_, err := j.findUpload(tx, b, access.PutObject)
		return err
	}); err != nil && !errors.Is(err, errNoSuchUpload) {
		return err
	}
	body, err := j.readBody(maxListBytes)
	var list partList
	// A retry of a request that has succeeded may have no list.
	if err == nil && len(body) > 0 {
		list, err = parseXML[partList]("CompleteMultipartUpload", body)
	}
	if err != nil {
		return err
	}
	var (
		o object
		v version
	)
	if err := j.store.update(func(tx *vault.Tx, b *bucket) (err error) {
		o = object{b, j.Key}
		v, err = j.complete(tx, o, list.Part)
		return err
	}); err != nil {
		return err
	}
	j.w.announce(o, v)
	return answer(j.w, "CompleteMultipartUploadResult", struct {
		Location, Bucket, Key, ETag string
		Checksum                    []xmldoc.Element
	}{j.location(), j.Bucket, j.Key, quoted(v.ETag), v.Checksum.elements()})
}

type listedPart struct {
	PartNumber   int
	LastModified *xmlTime
	ETag         string `s3:",omitempty"`
	Size         int64
	Checksum     []xmldoc.Element
}

type partPage struct {
	PartNumberMarker, NextPartNumberMarker, MaxParts int
	IsTruncated                                      bool
	Part                                             []listedPart
}

// add reports whether the page had room.
func (p *partPage) add(listed listedPart) bool {
	p.IsTruncated = len(p.Part) == p.MaxParts
	if !p.IsTruncated {
		p.Part, p.NextPartNumberMarker = append(p.Part, listed), listed.PartNumber
	}
	return !p.IsTruncated
}

func (j uploadJob) listParts() error {
	limit, limitErr := count("max-parts", j.Query.Get("max-parts"), maxListed)
	after, afterErr := count("part-number-marker", cmp.Or(j.Query.Get("part-number-marker"), "0"), maxParts)
	result := struct {
		Bucket string
		listedUpload
		partPage
	}{Bucket: j.Bucket, partPage: partPage{PartNumberMarker: after, MaxParts: limit}}
	if err := cmp.Or(limitErr, afterErr, j.store.view(func(tx *vault.Tx, b *bucket) error {
		id := j.Query.Get("uploadId")
		u, err := j.findUpload(tx, b, access.ListMultipartUploadParts)
		if err != nil {
			return err
		}
		result.listedUpload = describeUpload(b, j.Key, id, u)
		j.w.setAbortDate(object{b, j.Key}, u)
		for _, p := range parts.Range(tx, id+"\x00", strings.TrimPrefix(partKey(id, after+1), id+"\x00")) {
			listed := listedPart{p.Number, new(xmlTime(p.Modified)), quoted(p.ETag), p.Size, p.Checksum.elements()}
			if !result.add(listed) {
				break
			}
		}
		return nil
	})); err != nil {
		return err
	}
	return answer(j.w, "ListPartsResult", result)
}
