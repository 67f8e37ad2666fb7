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

// writeJob makes new versions: from a body, from a form, or as copies.
type writeJob struct{ call }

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

// readAttributes returns what the request says of a new object. Tags, unless nil, take the place of its header.
func readAttributes(r *request, b *bucket, tags []tag) (a attributes, _ error) {
	var tagsErr, headerErr, aclErr, encryptionErr error
	if tags == nil {
		tags, tagsErr = parseTagHeader(r.Header.Get("X-Amz-Tagging"))
	}
	a.Tags = tags
	a.Header, headerErr = storedHeaders(r.Header)
	if encryption := r.Header.Get(encryptionHeader); headerErr == nil && (encryption != "" || b.Encryption != nil) {
		a.Header[encryptionHeader], encryptionErr = []byte(aes256), checkEncryption(cmp.Or(encryption, aes256))
	}
	a.ACL, _, aclErr = access.FromHeader(r.Header, r.ownerOfNew(b), b.ACL.Owner)
	classErr, lockErr := checkStorageClass(r.Header.Get("X-Amz-Storage-Class")), readLock(r.Header, b, &a)
	return a, cmp.Or(tagsErr, classErr, headerErr, encryptionErr, aclErr, lockErr)
}

// newAttributes checks that the user may make an object, and returns what the request says of it.
func (j writeJob) newAttributes(tx *vault.Tx, o object, tags []tag) (attributes, error) {
	b := o.bucket
	a, err := readAttributes(j.request, b, tags)
	s := subject{object: o, acl: j.guard.replaced(tx, o), sets: a, creating: true}
	// A stranger learns nothing from what else is wrong.
	if err := cmp.Or(j.guard.authorize(s, access.PutObject), err); err != nil {
		return a, err
	}
	shared := !a.ACL.Private(a.ACL.Owner, b.ACL.Owner)
	if shared && b.Ownership == bucketOwnerEnforced {
		return a, errNoACLs
	}
	if shared && !j.guard.may(access.PutObjectACL, s) ||
		len(a.Tags) > 0 && !j.guard.may(access.PutObjectTagging, s) ||
		a.Retention != nil && !j.guard.may(access.PutObjectRetention, s) ||
		a.LegalHold != "" && !j.guard.may(access.PutObjectLegalHold, s) {
		return a, errDenied
	}
	return a, j.accounts.checkACL(tx, b, a.ACL)
}

// addVersion makes a new version if the request's conditions hold. The caller has retained the spans.
func (j writeJob) addVersion(tx *vault.Tx, o object, v *version, c content) error {
	if err := j.guard.checkWrite(tx, o); err != nil {
		return err
	}
	v.Retention = cmp.Or(v.Retention, o.bucket.defaultRetention())
	o.add(tx, v, c)
	return nil
}

// announce sets the headers that tell of a new version.
func (w *response) announce(o object, v version) {
	if !v.Null {
		w.set("x-amz-version-id", v.id())
	}
	w.set(encryptionHeader, string(v.Header[encryptionHeader]))
	w.setExpiration(o, v)
}

// received is a body that is on disk.
type received struct {
	*vault.Staged
	etag     string
	checksum checksum
}

// receive stages a body, whose length is -1 if it is not known.
func (j writeJob) receive(body io.Reader, length int64, required algorithm) (got received, err error) {
	if length > maxPutBytes {
		return got, errTooLarge
	}
	limit := length
	if length < 0 {
		limit = maxPutBytes
	}
	// One byte more lets the body come to its end, where its signature is checked.
	sums, err := j.newDigests(io.LimitReader(body, limit+1), required)
	if err != nil {
		return got, err
	}
	if got.Staged, err = j.store.vault.Stage(j.ctx, string(j.user()), sums, max(length, 0)); err != nil {
		return got, err
	}
	got.etag, got.checksum, err = sums.finish()
	if length >= 0 && got.Size != length {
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

func (j writeJob) putObject() error {
	_, err := j.put(j.body, j.body.Length, nil, func(int64) error { return nil })
	return err
}

// put makes a body the latest version of the request's object, if accept takes its size.
func (j writeJob) put(body io.Reader, length int64, tags []tag, accept func(size int64) error) (v version, _ error) {
	// What can be refused is refused before the body is sent.
	if err := j.store.view(func(tx *vault.Tx, b *bucket) error {
		_, err := j.newAttributes(tx, object{b, j.Key}, tags)
		return cmp.Or(err, j.guard.checkWrite(tx, object{b, j.Key}))
	}); err != nil {
		return v, err
	}
	got, err := j.receive(body, length, "")
	if err != nil {
		return v, err
	}
	defer got.Close()
	if err := accept(got.Size); err != nil {
		return v, err
	}
	v = version{Size: got.Size, ETag: got.etag, Checksum: got.checksum}
	if v.Checksum.Algorithm != "" {
		v.Checksum.Type = fullObject
	}
	var o object
	if err := j.store.update(func(tx *vault.Tx, b *bucket) (err error) {
		o = object{b, j.Key}
		if v.attributes, err = j.newAttributes(tx, o, tags); err != nil {
			return err
		}
		tx.Adopt(got.Staged)
		return j.addVersion(tx, o, &v, content{Spans: got.Spans})
	}); err != nil {
		return v, err
	}
	j.w.announce(o, v)
	j.w.set("ETag", quoted(v.ETag))
	j.w.setChecksum(v.Checksum)
	return v, nil
}
