package api

import (
	"fmt"
	"math"
	"net/http"
	"strconv"
	"time"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
)

// These records are part of the stored format. In a key, a zero byte ends a name, and no name has one.
const (
	users   vault.Table[account] = 'a'
	buckets vault.Table[bucket]  = 'b'
	// versions has the key bucket, object key, rank, and so lists an object's newest version first.
	versions vault.Table[version] = 'v'
	// contents has the same keys. It is apart so that listing does not read it.
	contents vault.Table[content] = 'c'
	// uploads has the key bucket, object key, upload id; parts has the upload id and the part's number.
	uploads vault.Table[upload] = 'u'
	parts   vault.Table[part]   = 'p'
)

type versioning string

const (
	neverVersioned versioning = ""
	versioned      versioning = "Enabled"
	suspended      versioning = "Suspended"
)

type bucket struct {
	Name    string
	Created time.Time
	ACL     access.ACL
	Region  string `json:",omitempty"`

	Versioning versioning `json:",omitempty"`
	// MFADelete is Disabled if a client has said so.
	MFADelete string    `json:",omitempty"`
	Ownership ownership `json:",omitempty"`
	Policy    string    `json:",omitempty"`
	// PolicyChecked is false for a policy that was stored before access.Checker existed.
	PolicyChecked bool        `json:",omitzero"`
	Tags          []tag       `json:",omitempty"`
	CORS          *corsConfig `json:",omitempty"`
	Lifecycle     *lifecycle  `json:",omitempty"`
	// TransitionSize only reads back with the lifecycle, which has no transitions.
	TransitionSize string             `json:",omitempty"`
	Lock           *lockConfig        `json:",omitempty"`
	PublicAccess   *publicAccessBlock `json:",omitempty"`
	Encryption     *encryptionConfig  `json:",omitempty"`
}

// attributes are what a client says of an object when it makes one.
type attributes struct {
	ACL access.ACL
	// Header has those that are given back, in lower case. Values need not be UTF-8.
	Header    map[string][]byte `json:",omitempty"`
	Tags      []tag             `json:",omitempty"`
	Retention *retention        `json:",omitempty"`
	LegalHold holdStatus        `json:",omitempty"`
}

// version is one state of an object, or a delete marker.
type version struct {
	attributes
	// Order is greater for a later version, and is the id of any but a null one. It is 0 in a bucket that
	// was never versioned, where one record is overwritten.
	Order    uint64 `json:",omitzero"`
	Null     bool   `json:",omitzero"`
	Marker   bool   `json:",omitzero"`
	Modified time.Time
	Size     int64    `json:",omitzero"`
	ETag     string   `json:",omitempty"`
	Checksum checksum `json:",omitzero"`
	// Upload is the id of the multipart upload that made it.
	Upload string `json:",omitempty"`
}

// content is where a version's bytes are.
type content struct {
	Spans []vault.Span
	// Parts is set after a multipart upload, without their spans.
	Parts []part `json:",omitempty"`
}

type upload struct {
	attributes
	Initiator access.User
	Initiated time.Time
	// Declared has the headers with which it was begun that a policy can ask about.
	Declared map[access.Key]string `json:",omitempty"`
	// Checksum has the algorithm and the type that were asked for.
	Checksum checksum `json:",omitzero"`
}

type part struct {
	Number   int
	Size     int64
	ETag     string
	Modified time.Time    `json:",omitzero"`
	Checksum checksum     `json:",omitzero"`
	Spans    []vault.Span `json:",omitempty"`
}

const (
	nullID = "null"
	// idSize is the length of a version's id and rank, and of an upload's id.
	idSize = 16
)

func (v version) id() string {
	if v.Null {
		return nullID
	}
	return hexID(v.Order)
}

func hexID(n uint64) string { return fmt.Sprintf("%0*x", idSize, n) }

func rank(order uint64) string { return hexID(math.MaxUint64 - order) }

func parseVersionID(id string) (order uint64, _ error) {
	order, err := strconv.ParseUint(id, 16, 64)
	if id != nullID && (err != nil || hexID(order) != id) {
		return 0, s3error.Argument("%.40q is not a version id.", id)
	}
	return order, nil
}

// object names the versions of one key.
type object struct {
	bucket *bucket
	key    string
}

func (b *bucket) prefix() string { return b.Name + "\x00" }

func (o object) prefix() string { return o.bucket.prefix() + o.key + "\x00" }

func (o object) keyOf(v version) string { return o.prefix() + rank(v.Order) }

// latest may be a delete marker.
func (o object) latest(tx *vault.Tx) (v version, found bool) {
	if o.bucket.Versioning == neverVersioned {
		return versions.Get(tx, o.keyOf(version{}))
	}
	for _, v := range versions.Range(tx, o.prefix(), "") {
		return v, true
	}
	return v, false
}

// current is the version that a plain read gets.
func (o object) current(tx *vault.Tx) (version, bool) {
	v, found := o.latest(tx)
	return v, found && !v.Marker
}

// find takes a version's id, or none for the latest.
func (o object) find(tx *vault.Tx, id string) (v version, found bool, _ error) {
	switch order, err := parseVersionID(id); {
	case id == "":
		v, found = o.latest(tx)
		return v, found, nil
	case err != nil:
		return v, false, err
	case id != nullID:
		v, found = versions.Get(tx, o.keyOf(version{Order: order}))
		return v, found && !v.Null, nil
	}
	for _, v := range versions.Range(tx, o.prefix(), "") {
		if v.Null {
			return v, true, nil
		}
	}
	return v, false, nil
}

// add makes a version the latest. The caller has retained the content's spans.
func (o object) add(tx *vault.Tx, v *version, c content) {
	v.Modified, v.Order, v.Null = now(), 0, o.bucket.Versioning != versioned
	if v.Null {
		if old, found, _ := o.find(tx, nullID); found {
			o.remove(tx, old)
		}
	}
	if o.bucket.Versioning != neverVersioned {
		// A clock can go back.
		latest, _ := o.latest(tx)
		v.Order = max(latest.Order+1, uint64(time.Now().UnixNano()))
	}
	versions.Set(tx, o.keyOf(*v), *v)
	if len(c.Spans)+len(c.Parts) > 0 {
		contents.Set(tx, o.keyOf(*v), c)
	}
}

func (o object) content(tx *vault.Tx, v version) content {
	c, _ := contents.Get(tx, o.keyOf(v))
	return c
}

func (o object) remove(tx *vault.Tx, v version) {
	tx.Release(o.content(tx, v).Spans)
	contents.Delete(tx, o.keyOf(v))
	versions.Delete(tx, o.keyOf(v))
}

// hide does what a delete without a version id does. It returns the marker, if it made one.
func (o object) hide(tx *vault.Tx, by access.User) (marker version) {
	if o.bucket.Versioning != neverVersioned {
		marker = version{attributes: attributes{ACL: access.ACL{Owner: by}}, Marker: true}
		o.add(tx, &marker, content{})
	} else if old, found := o.latest(tx); found {
		o.remove(tx, old)
	}
	return marker
}

// now is in whole seconds, as HTTP's dates are, so that a listing and a HEAD agree.
func now() time.Time { return time.Now().UTC().Truncate(time.Second) }

// xmlTime is a time as S3 writes it in XML.
type xmlTime time.Time

const xmlTimeLayout = "2006-01-02T15:04:05.000Z"

func (t xmlTime) MarshalText() ([]byte, error) {
	return time.Time(t).UTC().AppendFormat(nil, xmlTimeLayout), nil
}

func httpTime(t time.Time) string { return t.UTC().Format(http.TimeFormat) }

func quoted(etag string) string { return `"` + etag + `"` }
