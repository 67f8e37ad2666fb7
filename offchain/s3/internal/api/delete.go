package api

import (
	"encoding/xml"
	"strconv"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3request"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
)

const maxDeletions = 1000

// deletion names an object or a version, with the conditions on it.
type deletion struct {
	Key       string
	VersionID string `xml:"VersionId"`

	ETag, LastModifiedTime, Size string
}

func (d deletion) holdsFor(v version) bool {
	modified, _ := parseTime(d.LastModifiedTime)
	return (d.ETag == "" || matches(d.ETag, v.ETag)) && (d.Size == "" || d.Size == strconv.FormatInt(v.Size, 10)) &&
		(d.LastModifiedTime == "" || modified.Unix() == v.Modified.Unix())
}

// applyDeletion returns the version that was removed, or the marker that was made. What is gone already is no error.
func (r *request) applyDeletion(tx *vault.Tx, b *bucket, d deletion) (version, error) {
	o, permission := object{b, d.Key}, access.Write
	if d.VersionID != "" && b.Versioning != neverVersioned {
		// A grant to write does not extend to destroying history.
		permission = access.OwnerOnly
	}
	if err := r.mayInBucket(b, d.Key, forVersion("DeleteObject", d.VersionID), permission); err != nil {
		return version{}, err
	}
	v, found, err := o.find(tx, d.VersionID)
	switch {
	case err != nil:
		return v, err
	case found && !v.Marker && !d.holdsFor(v):
		return v, errPrecondition
	case d.VersionID == "":
		return o.hide(tx, r.ownerOfNew(b)), nil
	case !found:
		return version{}, nil
	case v.LegalHold == holdOn || !r.mayLoosen(o, v):
		return v, errLocked
	}
	o.remove(tx, v)
	return v, nil
}

func deleteObject(r *request) error {
	d := deletion{r.Key, r.Query.Get("versionId"), r.Header.Get("If-Match"), r.Header.Get("X-Amz-If-Match-Last-Modified-Time"), r.Header.Get("X-Amz-If-Match-Size")}
	if d.VersionID == "" && r.Query.Has("versionId") {
		return s3error.Argument("A version id cannot be empty.")
	}
	var v version
	if err := r.update(func(tx *vault.Tx, b *bucket) (err error) {
		v, err = r.applyDeletion(tx, b, d)
		return err
	}); err != nil {
		return err
	}
	if r.set("x-amz-version-id", d.VersionID); v.Marker {
		r.set("x-amz-delete-marker", "true")
		r.set("x-amz-version-id", v.id())
	}
	return r.done()
}

// outcome is that of one deletion of many.
type outcome struct {
	Key                   string
	VersionID             string `xml:"VersionId,omitempty"`
	DeleteMarker          bool   `xml:",omitempty"`
	DeleteMarkerVersionID string `xml:"DeleteMarkerVersionId,omitempty"`
	Code                  string `xml:",omitempty"`
	Message               string `xml:",omitempty"`
}

func deleteObjects(r *request) error {
	limit := int64(maxListBytes)
	if r.user() == access.Anonymous {
		limit = maxSettingBytes
	}
	list, err := readXML[struct {
		XMLName xml.Name `xml:"Delete"`
		Quiet   bool
		Object  []deletion
	}](r, limit)
	if err != nil {
		return err
	}
	if len(list.Object) == 0 || len(list.Object) > maxDeletions {
		return s3error.XML("A request deletes 1 to %d objects.", maxDeletions)
	}
	var result struct{ Deleted, Error []outcome }
	if err := r.update(func(tx *vault.Tx, b *bucket) error {
		for _, d := range list.Object {
			v, err := version{}, s3request.CheckKey(d.Key)
			if d.Key == "" {
				return s3error.Bad("UserKeyMustBeSpecified", "Each object to delete needs a key.")
			} else if err == nil {
				v, err = r.applyDeletion(tx, b, d)
			}
			done := outcome{Key: d.Key, VersionID: d.VersionID}
			switch known := explain(err); {
			case known != nil:
				done.Code, done.Message = known.BaseError().Code, known.BaseError().Description
				result.Error = append(result.Error, done)
			case err != nil:
				return err
			case !list.Quiet:
				if v.Marker {
					done.DeleteMarker, done.DeleteMarkerVersionID = true, v.id()
				}
				result.Deleted = append(result.Deleted, done)
			}
		}
		return nil
	}); err != nil {
		return err
	}
	return answer(r, "DeleteResult", result)
}
