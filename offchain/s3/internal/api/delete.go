package api

import (
	"strconv"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3request"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
)

const maxDeletions = 1000

// deleteJob deletes objects and versions.
type deleteJob struct{ call }

// deletion names an object or a version, with the conditions on it.
type deletion struct {
	Key       string  `s3:",required"`
	VersionID *string `s3:"VersionId"`

	ETag, LastModifiedTime *string
	Size                   *int64
}

// validate refuses what is given but empty, which would otherwise delete more than was meant.
func (d deletion) validate() error {
	_, validTime := parseTime(orEmpty(d.LastModifiedTime))
	switch {
	case d.VersionID != nil && *d.VersionID == "":
		return errEmptyVersion
	case d.ETag != nil && *d.ETag == "":
		return s3error.Argument("An ETag to match cannot be empty.")
	case d.LastModifiedTime != nil && !validTime:
		return s3error.Argument("A time to match must be a date as HTTP writes it.")
	}
	return s3request.CheckKey(d.Key)
}

func orEmpty(text *string) string {
	if text == nil {
		return ""
	}
	return *text
}

func (d deletion) holdsFor(v version) bool {
	modified, _ := parseTime(orEmpty(d.LastModifiedTime))
	return (d.ETag == nil || matches(*d.ETag, v.ETag)) && (d.Size == nil || *d.Size == v.Size) &&
		(d.LastModifiedTime == nil || modified.Unix() == v.Modified.Unix())
}

// applyDeletion returns the version that was removed, or the marker that was made. What is gone already is no error.
func (j deleteJob) applyDeletion(tx *vault.Tx, b *bucket, d deletion) (version, error) {
	if err := d.validate(); err != nil {
		return version{}, err
	}
	o, id := object{b, d.Key}, orEmpty(d.VersionID)
	s := subject{object: o, versionID: id, acl: j.guard.replaced(tx, o), deletion: &d}
	if err := j.guard.authorize(s, access.DeleteObject); err != nil {
		return version{}, err
	}
	v, found, err := o.find(tx, id)
	switch {
	case err != nil:
		return v, err
	case found && !v.Marker && !j.guard.mayMatch(orEmpty(d.ETag), o.subject(id, v)):
		return v, errDenied
	case found && !v.Marker && !d.holdsFor(v):
		return v, errPrecondition
	case id == "":
		return o.hide(tx, j.ownerOfNew(b)), nil
	case !found:
		return version{}, nil
	case v.LegalHold == holdOn || !j.guard.mayLoosen(o, id, v):
		return v, errLocked
	}
	o.remove(tx, v)
	return v, nil
}

// readDeletion reads the one that a DELETE asks for.
func readDeletion(r *request) (deletion, error) {
	given := func(values []string) *string {
		if values == nil {
			return nil
		}
		return &values[0]
	}
	d := deletion{
		Key: r.Key, VersionID: given(r.Query["versionId"]), ETag: given(r.Header.Values("If-Match")),
		LastModifiedTime: given(r.Header.Values("X-Amz-If-Match-Last-Modified-Time")),
	}
	if text := given(r.Header.Values("X-Amz-If-Match-Size")); text != nil {
		size, err := strconv.ParseInt(*text, 10, 64)
		if err != nil {
			return d, s3error.Argument("x-amz-if-match-size must be a whole number.")
		}
		d.Size = &size
	}
	return d, nil
}

func (j deleteJob) deleteObject() error {
	d, err := readDeletion(j.request)
	if err != nil {
		return err
	}
	var v version
	if err := j.store.update(func(tx *vault.Tx, b *bucket) (err error) {
		v, err = j.applyDeletion(tx, b, d)
		return err
	}); err != nil {
		return err
	}
	j.w.set("x-amz-version-id", orEmpty(d.VersionID))
	if v.Marker {
		j.w.set("x-amz-delete-marker", "true")
		j.w.set("x-amz-version-id", v.id())
	}
	return nil
}

// outcome is that of one deletion of many.
type outcome struct {
	Key                   string
	VersionID             string `s3:"VersionId,omitempty"`
	DeleteMarker          bool   `s3:",omitempty"`
	DeleteMarkerVersionID string `s3:"DeleteMarkerVersionId,omitempty"`
	Code                  string `s3:",omitempty"`
	Message               string `s3:",omitempty"`
}

func (j deleteJob) deleteObjects() error {
	limit := int64(maxListBytes)
	if j.user() == access.Anonymous {
		limit = maxSettingBytes
	}
	list, err := readXML[struct {
		Quiet  bool
		Object []deletion
	}](j.request, "Delete", limit)
	if err != nil {
		return err
	}
	if len(list.Object) == 0 || len(list.Object) > maxDeletions {
		return s3error.XML("A request deletes 1 to %d objects.", maxDeletions)
	}
	var result struct{ Deleted, Error []outcome }
	if err := j.store.update(func(tx *vault.Tx, b *bucket) error {
		for _, d := range list.Object {
			if d.Key == "" {
				return s3error.Bad("UserKeyMustBeSpecified", "Each object to delete needs a key.")
			}
			v, err := j.applyDeletion(tx, b, d)
			done := outcome{Key: d.Key, VersionID: orEmpty(d.VersionID)}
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
	return answer(j.w, "DeleteResult", result)
}
