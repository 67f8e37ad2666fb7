package api

import (
	"cmp"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/signature"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
)

const (
	// maxPutBytes bounds one request's bytes: a whole object, a part or a copy.
	maxPutBytes      = 5 << 30
	maxMetadataBytes = 2 << 10
	metadataPrefix   = "x-amz-meta-"
	encryptionHeader = "x-amz-server-side-encryption"
	redirectHeader   = "x-amz-website-redirect-location"
	// standardClass is the only storage class.
	standardClass = "STANDARD"
)

// contentHeaders are stored with an object, and a reader can override them.
var contentHeaders = []string{
	"cache-control", "content-disposition", "content-encoding", "content-language", "content-type", "expires",
}

// storedHeaders returns those that are given back with the object.
func storedHeaders(header http.Header) (map[string][]byte, error) {
	stored, metadata := map[string][]byte{}, 0
	for name, values := range header {
		name, value := strings.ToLower(name), strings.Join(values, ",")
		if name == "content-encoding" {
			// aws-chunked describes the request, and not the object.
			chunked := func(item string) bool { return strings.EqualFold(strings.TrimSpace(item), "aws-chunked") }
			value = strings.TrimSpace(strings.Join(slices.DeleteFunc(strings.Split(value, ","), chunked), ","))
		}
		if key, isMetadata := strings.CutPrefix(name, metadataPrefix); isMetadata {
			stored[name], metadata = []byte(value), metadata+len(key)+len(value)
		} else if value != "" && (slices.Contains(contentHeaders, name) || name == redirectHeader) {
			stored[name] = []byte(value)
		}
	}
	if metadata > maxMetadataBytes {
		return nil, s3error.Bad("MetadataTooLarge", "An object's metadata has at most %d bytes.", maxMetadataBytes)
	}
	return stored, nil
}

var otherClasses = []string{
	"REDUCED_REDUNDANCY", "STANDARD_IA", "ONEZONE_IA", "INTELLIGENT_TIERING", "GLACIER", "GLACIER_IR", "DEEP_ARCHIVE",
}

func checkStorageClass(class string) error {
	if class == "" || class == standardClass {
		return nil
	} else if slices.Contains(otherClasses, class) {
		return s3error.Unsupported("the storage class " + class)
	}
	return s3error.Bad("InvalidStorageClass", "%.40q is not a storage class.", class)
}

// readAttributes returns what the request says of a new object.
func (r *request) readAttributes(b *bucket) (a attributes, _ error) {
	var tagsErr, headerErr, aclErr, encryptionErr error
	if a.Tags = r.tags; a.Tags == nil {
		a.Tags, tagsErr = parseTagHeader(r.Header.Get("X-Amz-Tagging"))
	}
	a.Header, headerErr = storedHeaders(r.Header)
	if encryption := r.Header.Get(encryptionHeader); headerErr == nil && (encryption != "" || b.Encryption != nil) {
		a.Header[encryptionHeader], encryptionErr = []byte(aes256), checkEncryption(cmp.Or(encryption, aes256))
	}
	a.ACL, _, aclErr = access.FromHeader(r.Header, r.ownerOfNew(b), b.ACL.Owner)
	classErr, lockErr := checkStorageClass(r.Header.Get("X-Amz-Storage-Class")), r.readLock(b, &a)
	return a, cmp.Or(tagsErr, classErr, headerErr, encryptionErr, aclErr, lockErr)
}

// newAttributes checks that the user may make an object, and returns what the request says of it.
func (r *request) newAttributes(tx *vault.Tx, o object) (attributes, error) {
	b := o.bucket
	a, err := r.readAttributes(b)
	s := subject{object: o, acl: r.replaced(tx, o), sets: a, creating: true}
	// A stranger learns nothing from what else is wrong.
	if err = cmp.Or(r.authorize(s, access.PutObject), err); err != nil {
		return a, err
	}
	shared := !a.ACL.Private(a.ACL.Owner, b.ACL.Owner)
	if shared && b.Ownership == bucketOwnerEnforced {
		return a, errNoACLs
	}
	if shared && !r.may(access.PutObjectACL, s) || len(a.Tags) > 0 && !r.may(access.PutObjectTagging, s) ||
		a.Retention != nil && !r.may(access.PutObjectRetention, s) ||
		a.LegalHold != "" && !r.may(access.PutObjectLegalHold, s) {
		return a, errDenied
	}
	return a, r.checkACL(tx, b, a.ACL)
}

// addVersion makes a new version if the request's conditions hold. The caller has retained the spans.
func (r *request) addVersion(tx *vault.Tx, o object, v *version, c content) error {
	if err := r.checkWrite(tx, o); err != nil {
		return err
	}
	v.Retention = cmp.Or(v.Retention, o.bucket.defaultRetention())
	o.add(tx, v, c)
	return nil
}

// announce sets the headers that tell of a new version.
func (r *request) announce(o object, v version) {
	if !v.Null {
		r.set("x-amz-version-id", v.id())
	}
	r.set(encryptionHeader, string(v.Header[encryptionHeader]))
	r.setExpiration(o, v)
}

// received is a body that is on disk.
type received struct {
	*vault.Staged
	etag     string
	checksum checksum
}

// receive stages a body, whose length is -1 if it is not known.
func (r *request) receive(body io.Reader, length int64, required algorithm) (got received, err error) {
	if length > maxPutBytes {
		return got, errTooLarge
	}
	limit := length
	if length < 0 {
		limit = maxPutBytes
	}
	// One byte more lets the body come to its end, where its signature is checked.
	sums, err := r.newDigests(io.LimitReader(body, limit+1), required)
	if err != nil {
		return got, err
	}
	if got.Staged, err = r.s.vault.Stage(r.ctx, string(r.user()), sums, max(length, 0)); err != nil {
		return got, err
	}
	if got.etag, got.checksum, err = sums.finish(); length >= 0 && got.Size != length {
		err = signature.ErrIncomplete
	} else if got.Size > limit {
		err = errTooLarge
	}
	if err != nil {
		got.Close()
	}
	return got, err
}

var errTooLarge = s3error.Bad("EntityTooLarge", "One request takes at most 5 GiB; use a multipart upload.")

func putObject(r *request) error {
	v, err := r.store(r.body, r.body.Length, func(int64) error { return nil })
	if err != nil {
		return err
	}
	r.set("ETag", quoted(v.ETag))
	return r.done()
}

// store makes a body the latest version of the request's object, if accept takes its size.
func (r *request) store(body io.Reader, length int64, accept func(size int64) error) (v version, _ error) {
	// What can be refused is refused before the body is sent.
	if err := r.view(func(tx *vault.Tx, b *bucket) error {
		_, err := r.newAttributes(tx, object{b, r.Key})
		return cmp.Or(err, r.checkWrite(tx, object{b, r.Key}))
	}); err != nil {
		return v, err
	}
	got, err := r.receive(body, length, "")
	if err != nil {
		return v, err
	}
	defer got.Close()
	if err := accept(got.Size); err != nil {
		return v, err
	}
	if v = (version{Size: got.Size, ETag: got.etag, Checksum: got.checksum}); v.Checksum.Algorithm != "" {
		v.Checksum.Type = fullObject
	}
	var o object
	if err := r.update(func(tx *vault.Tx, b *bucket) (err error) {
		o = object{b, r.Key}
		if v.attributes, err = r.newAttributes(tx, o); err != nil {
			return err
		}
		tx.Adopt(got.Staged)
		return r.addVersion(tx, o, &v, content{Spans: got.Spans})
	}); err != nil {
		return v, err
	}
	r.announce(o, v)
	r.setChecksum(v.Checksum)
	return v, nil
}
