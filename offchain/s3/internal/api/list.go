package api

import (
	"cmp"
	"encoding/base64"
	"net/url"
	"strings"
	"unicode/utf8"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
	"github.com/nilchain/nilchain/offchain/s3/internal/xmldoc"
)

// maxListed is the most that one page has.
const maxListed = 1000

// listingJob lists a bucket's objects, versions and uploads.
type listingJob struct{ call }

// splitKey divides a record's key, without its bucket, into the object's key and what follows it.
func splitKey(key string) (name, rest string) {
	name, rest, _ = strings.Cut(key, "\x00")
	return name, rest
}

// page is a walk over the records of a bucket's keys, and what all three listings say of it.
type page struct {
	Prefix         string
	Delimiter      string `s3:",omitempty"`
	EncodingType   string `s3:",omitempty"`
	IsTruncated    bool
	CommonPrefixes []commonPrefix

	prefix, delimiter string
	limit, listed     int
	// lastKey is the last key or common prefix that was listed, and lastID that of its version or upload.
	lastKey, lastID string
}

type commonPrefix struct{ Prefix string }

func newPage(query url.Values, limitName string) (p page, err error) {
	p = page{prefix: query.Get("prefix"), delimiter: query.Get("delimiter")}
	p.EncodingType = query.Get("encoding-type")
	if p.EncodingType != "" && p.EncodingType != "url" {
		return p, s3error.Argument("The only encoding-type is url.")
	}
	if !utf8.ValidString(p.delimiter) {
		return p, s3error.Argument("A delimiter is UTF-8 text.")
	}
	p.Prefix, p.Delimiter = p.encode(p.prefix), p.encode(p.delimiter)
	p.limit, err = count(limitName, query.Get(limitName), maxListed)
	return p, err
}

var keepSlashes = strings.NewReplacer("+", "%20", "%2F", "/")

func (p *page) encode(text string) string {
	if p.EncodingType == "" {
		return text
	}
	return keepSlashes.Replace(url.QueryEscape(text))
}

// position is where a listing goes on: after all of a key, or after one of its records.
type position struct{ key, record string }

func (p position) seekKey() string {
	// No key has a zero byte, so a marker that has one comes after the same keys as its beginning.
	key, _, cut := strings.Cut(p.key, "\x00")
	if p.record == "" || cut {
		return key + "\x01"
	}
	return key + "\x00" + p.record + "\x00"
}

// walk lists the records after a position: all of them, or given visible, the first of each key if it is that.
// list returns the record's id.
func walk[T any](
	tx *vault.Tx, table vault.Table[T], b *bucket, p *page, from position,
	visible func(T) bool, list func(key, rest string, record T) (id string),
) {
	if p.limit == 0 || strings.Contains(p.prefix, "\x00") {
		return
	}
	cursor := table.Cursor(tx, b.prefix())
	defer cursor.Close()
	start := p.prefix
	if from.key != "" {
		start = max(start, from.seekKey())
	}
	for valid, previous := cursor.Seek(start), ""; valid; {
		key, rest := splitKey(cursor.Key())
		if !strings.HasPrefix(key, p.prefix) {
			return
		}
		if visible != nil && key == previous {
			valid = cursor.Seek(key + "\x01")
			continue
		}
		record, group := cursor.Value(), p.groupOf(key)
		previous = key
		switch {
		case group != "" && group <= from.key:
			valid = cursor.Seek(vault.After(group))
			continue
		case visible != nil && !visible(record):
			valid = cursor.Next()
			continue
		case p.listed == p.limit:
			p.IsTruncated = true
			return
		}
		p.listed++
		if group != "" {
			p.CommonPrefixes = append(p.CommonPrefixes, commonPrefix{p.encode(group)})
			p.lastKey, p.lastID = group, ""
			valid = cursor.Seek(vault.After(group))
		} else {
			p.lastKey, p.lastID = key, list(key, rest, record)
			valid = cursor.Next()
		}
	}
}

// groupOf returns the common prefix that stands for a key, if there is one.
func (p *page) groupOf(key string) string {
	if i := strings.Index(key[len(p.prefix):], p.delimiter); p.delimiter != "" && i >= 0 {
		return key[:len(p.prefix)+i+len(p.delimiter)]
	}
	return ""
}

// next returns the markers of the next page, which are empty after the last.
func (p *page) next() (key, id string) {
	if !p.IsTruncated {
		return "", ""
	}
	return p.encode(p.lastKey), p.lastID
}

// listedVersion is an object, a version or a delete marker.
type listedVersion struct {
	element           string
	Key               string
	VersionID         string `s3:"VersionId,omitempty"`
	IsLatest          *bool
	LastModified      xmlTime
	ETag              string       `s3:",omitempty"`
	ChecksumAlgorithm algorithm    `s3:",omitempty"`
	ChecksumType      checksumType `s3:",omitempty"`
	Size              *int64
	Owner             *access.Owner
	StorageClass      string `s3:",omitempty"`
}

// ElementName implements xmldoc.Named. Versions and markers are listed among each other, in their order.
func (l listedVersion) ElementName() string { return l.element }

func (p *page) describe(element string, b *bucket, key string, v version) listedVersion {
	l := listedVersion{
		element: "DeleteMarker", Key: p.encode(key), LastModified: xmlTime(v.Modified),
		Owner: access.OwnerOf(b.effective(v.ACL).Owner),
	}
	if !v.Marker {
		l.element, l.ETag, l.Size, l.StorageClass = element, quoted(v.ETag), &v.Size, standardClass
		l.ChecksumAlgorithm, l.ChecksumType = v.Checksum.Algorithm, v.Checksum.Type
	}
	return l
}

type objectList struct {
	Name string
	page
	MaxKeys int

	Marker     *string
	NextMarker string `s3:",omitempty"`

	KeyCount              *int
	ContinuationToken     *string
	NextContinuationToken string `s3:",omitempty"`
	StartAfter            string `s3:",omitempty"`

	Contents []listedVersion
}

// listObjects answers both versions of the operation.
func (j listingJob) listObjects() error {
	result, after, kind := objectList{Name: j.Bucket}, j.Query.Get("marker"), j.Query.Get("list-type")
	if kind != "" && kind != "1" && kind != "2" {
		return s3error.Argument("list-type must be 1 or 2.")
	}
	second := kind == "2"
	withOwners, err := flag("fetch-owner", j.Query.Get("fetch-owner"))
	if err != nil {
		return err
	}
	if result.page, err = newPage(j.Query, "max-keys"); err != nil {
		return err
	}
	if second {
		j.operation = "ListObjectsV2"
		token, err := base64.RawURLEncoding.DecodeString(j.Query.Get("continuation-token"))
		if err != nil {
			return s3error.Argument("The continuation token is not one of this server's.")
		}
		after = cmp.Or(string(token), j.Query.Get("start-after"))
	}
	if err := j.store.view(func(tx *vault.Tx, b *bucket) error {
		visible := func(v version) bool { return !v.Marker }
		walk(tx, versions, b, &result.page, position{key: after}, visible, func(key, _ string, v version) string {
			l := result.describe("Contents", b, key, v)
			if second && !withOwners {
				l.Owner = nil
			}
			result.Contents = append(result.Contents, l)
			return ""
		})
		return nil
	}, access.ListBucket); err != nil {
		return err
	}
	result.MaxKeys = result.limit
	if !second {
		// Clients of the first version do not decode the prefix, so it is encoded only if they could not read it.
		if xmldoc.Plain(result.prefix) {
			result.Prefix = result.prefix
		}
		result.Marker = new(result.encode(after))
		result.NextMarker, _ = result.next()
		return answer(j.w, "ListBucketResult", result)
	}
	result.KeyCount, result.StartAfter = &result.listed, result.encode(j.Query.Get("start-after"))
	if j.Query.Has("continuation-token") {
		result.ContinuationToken = new(j.Query.Get("continuation-token"))
	}
	if result.IsTruncated {
		result.NextContinuationToken = base64.RawURLEncoding.EncodeToString([]byte(result.lastKey))
	}
	return answer(j.w, "ListBucketResult", result)
}

type versionList struct {
	Name string
	page
	MaxKeys             int
	KeyMarker           string
	VersionIDMarker     string `s3:"VersionIdMarker"`
	NextKeyMarker       string `s3:",omitempty"`
	NextVersionIDMarker string `s3:"NextVersionIdMarker,omitempty"`
	Versions            []listedVersion
}

// positionAfter finds where a version is, or was: clients delete what they list as they go.
func positionAfter(tx *vault.Tx, o object, id string) (position, error) {
	order, err := parseVersionID(id)
	switch {
	case id == "":
		return position{key: o.key}, nil
	case err != nil:
		return position{}, err
	case o.key == "":
		return position{}, s3error.Argument("A version-id-marker needs a key-marker.")
	case id != nullID:
		return position{o.key, rank(order)}, nil
	}
	if v, found, _ := o.find(tx, nullID); found {
		return position{o.key, rank(v.Order)}, nil
	}
	// Its place is not known any more. To list some versions again is better than to miss any.
	return position{o.key, "\x00"}, nil
}

func (j listingJob) listVersions() (err error) {
	result := versionList{Name: j.Bucket, VersionIDMarker: j.Query.Get("version-id-marker")}
	if result.page, err = newPage(j.Query, "max-keys"); err != nil {
		return err
	}
	if err := j.store.view(func(tx *vault.Tx, b *bucket) error {
		marked := object{b, j.Query.Get("key-marker")}
		from, err := positionAfter(tx, marked, result.VersionIDMarker)
		if err != nil {
			return err
		}
		newest, _ := marked.latest(tx)
		walk(tx, versions, b, &result.page, from, nil, func(key, _ string, v version) string {
			l := result.describe("Version", b, key, v)
			l.VersionID = v.id()
			l.IsLatest = new(key != result.lastKey && (key != marked.key || v.Order == newest.Order))
			result.Versions = append(result.Versions, l)
			return l.VersionID
		})
		return nil
	}, access.ListBucketVersions); err != nil {
		return err
	}
	result.MaxKeys, result.KeyMarker = result.limit, result.encode(j.Query.Get("key-marker"))
	result.NextKeyMarker, result.NextVersionIDMarker = result.next()
	return answer(j.w, "ListVersionsResult", result)
}

type listedUpload struct {
	Key               string
	UploadID          string `s3:"UploadId"`
	Initiator, Owner  *access.Owner
	StorageClass      string
	Initiated         xmlTime
	ChecksumAlgorithm algorithm    `s3:",omitempty"`
	ChecksumType      checksumType `s3:",omitempty"`
}

func describeUpload(b *bucket, key, id string, u upload) listedUpload {
	owner := b.effective(u.ACL).Owner
	return listedUpload{
		key, id, access.OwnerOf(cmp.Or(u.Initiator, owner)), access.OwnerOf(owner), standardClass,
		xmlTime(u.Initiated), u.Checksum.Algorithm, u.Checksum.Type,
	}
}

type uploadList struct {
	Bucket string
	page
	MaxUploads         int
	KeyMarker          string
	UploadIDMarker     string `s3:"UploadIdMarker"`
	NextKeyMarker      string
	NextUploadIDMarker string `s3:"NextUploadIdMarker"`
	Upload             []listedUpload
}

func (j listingJob) listUploads() (err error) {
	from := position{j.Query.Get("key-marker"), j.Query.Get("upload-id-marker")}
	result := uploadList{Bucket: j.Bucket, UploadIDMarker: from.record}
	if result.page, err = newPage(j.Query, "max-uploads"); err != nil {
		return err
	}
	if err := j.store.view(func(tx *vault.Tx, b *bucket) error {
		walk(tx, uploads, b, &result.page, from, nil, func(key, id string, u upload) string {
			result.Upload = append(result.Upload, describeUpload(b, result.encode(key), id, u))
			return id
		})
		return nil
	}, access.ListBucketMultipartUploads); err != nil {
		return err
	}
	result.MaxUploads, result.KeyMarker = result.limit, result.encode(from.key)
	result.NextKeyMarker, result.NextUploadIDMarker = result.next()
	return answer(j.w, "ListMultipartUploadsResult", result)
}
