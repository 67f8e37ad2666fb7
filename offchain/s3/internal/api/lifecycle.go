package api

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/xmldoc"
)

const (
	maxRules, maxRuleID = 1000, 255
	day                 = 24 * time.Hour
	// maxDays keeps a date within what can be written.
	maxDays = 1_000_000
)

type lifecycle struct {
	Rule []rule
}

type rule struct {
	ID string
	// Prefix is the older form of Filter.
	Prefix *string `json:",omitempty"`
	Filter *filter `json:",omitempty"`
	Status string  `s3:",required"`

	Expiration *struct {
		Date                      *string `json:",omitempty"`
		Days                      *int    `json:",omitempty"`
		ExpiredObjectDeleteMarker *bool   `json:",omitempty"`
	} `json:",omitempty"`
	NoncurrentVersionExpiration *struct {
		NoncurrentDays          int `s3:",required"`
		NewerNoncurrentVersions int `s3:",omitempty"`
	} `json:",omitempty"`
	AbortIncompleteMultipartUpload *struct{ DaysAfterInitiation int } `json:",omitempty"`

	Transition, NoncurrentVersionTransition []xmldoc.Skipped `json:"-"`
}

type filter struct {
	Prefix                *string `json:",omitempty"`
	Tag                   []tag   `json:",omitempty"`
	ObjectSizeGreaterThan *int64  `json:",omitempty"`
	ObjectSizeLessThan    *int64  `json:",omitempty"`
	And                   *filter `json:",omitempty"`
}

// passes is true of everything for a nil filter.
func (f *filter) passes(key string, size int64, tags []tag) bool {
	return f == nil || (f.Prefix == nil || strings.HasPrefix(key, *f.Prefix)) && f.And.passes(key, size, tags) &&
		(f.ObjectSizeGreaterThan == nil || size > *f.ObjectSizeGreaterThan) &&
		(f.ObjectSizeLessThan == nil || size < *f.ObjectSizeLessThan) &&
		!slices.ContainsFunc(f.Tag, func(t tag) bool { return !slices.Contains(tags, t) })
}

// needsObject reports whether it asks for what a delete marker or an unfinished upload does not have.
func (f *filter) needsObject() bool {
	return f != nil && (len(f.Tag) > 0 || f.ObjectSizeGreaterThan != nil || f.ObjectSizeLessThan != nil ||
		f.And.needsObject())
}

func (f *filter) validate() error {
	if f == nil {
		return nil
	}
	tests := len(f.Tag)
	for _, given := range []bool{
		f.Prefix != nil, f.ObjectSizeGreaterThan != nil, f.ObjectSizeLessThan != nil, f.And != nil,
	} {
		if given {
			tests++
		}
	}
	if tests > 1 || f.And != nil && f.And.And != nil {
		return s3error.XML("A filter has one element. Put several in one And.")
	}
	all := cmp.Or(f.And, f)
	above, below := all.ObjectSizeGreaterThan, all.ObjectSizeLessThan
	if above != nil && *above < 0 || below != nil && *below < 1 || above != nil && below != nil && *above >= *below {
		return s3error.Argument("A filter's sizes are not negative, and ObjectSizeLessThan is the greater.")
	}
	return checkTags(slices.Clone(all.Tag), maxObjectTags)
}

var lifecycleSetting = setting[lifecycle]{
	root: "LifecycleConfiguration", absent: "NoSuchLifecycleConfiguration",
	getting: access.GetLifecycle, putting: access.PutLifecycle,
	header: &settingHeader{
		name:   "x-amz-transition-default-minimum-object-size",
		values: []string{"all_storage_classes_128K", "varies_by_storage_class"},
		stored: func(b *bucket) *string { return &b.TransitionSize },
	},
	read: func(b *bucket) *lifecycle { return b.Lifecycle },
	write: func(b *bucket, l *lifecycle) error {
		b.Lifecycle = l
		if l == nil {
			return nil
		} else if len(l.Rule) == 0 || len(l.Rule) > maxRules {
			return s3error.XML("A lifecycle has 1 to %d rules.", maxRules)
		}
		ids := map[string]bool{}
		for i := range l.Rule {
			r := &l.Rule[i]
			r.ID = cmp.Or(r.ID, rand.Text())
			err := cmp.Or(r.Filter.validate(), r.validate(), r.validateExpiration())
			if len(r.ID) > maxRuleID || ids[r.ID] {
				err = s3error.Argument("A rule's id has up to %d bytes, and no other rule has it.", maxRuleID)
			}
			if err != nil {
				return s3error.Within(fmt.Sprintf("Rule[%d]", i+1), err)
			}
			ids[r.ID] = true
		}
		return nil
	},
}

func validDays(days int) bool { return days > 0 && days <= maxDays }

func (r *rule) validate() error {
	noncurrent, abort := r.NoncurrentVersionExpiration, r.AbortIncompleteMultipartUpload
	switch {
	case r.Status != "Enabled" && r.Status != "Disabled":
		return s3error.XML("A rule's status is Enabled or Disabled.")
	case r.Prefix != nil && r.Filter != nil:
		return s3error.XML("A rule has a prefix or a filter, and not both.")
	case r.Transition != nil || r.NoncurrentVersionTransition != nil:
		return s3error.Unsupported("transitions to other storage classes")
	case r.Expiration == nil && noncurrent == nil && abort == nil:
		return s3error.Request("A rule needs at least one action.")
	case noncurrent != nil && noncurrent.NewerNoncurrentVersions < 0:
		return s3error.Argument("NewerNoncurrentVersions cannot be negative.")
	case noncurrent != nil && !validDays(noncurrent.NoncurrentDays),
		abort != nil && !validDays(abort.DaysAfterInitiation):
		return errDays
	case abort != nil && r.Filter.needsObject():
		return s3error.Request("AbortIncompleteMultipartUpload does not go with tags or sizes.")
	}
	return nil
}

var errDays = s3error.Argument("A number of days is from 1 to %d.", maxDays)

func (r *rule) validateExpiration() error {
	e := r.Expiration
	if e == nil {
		return nil
	}
	markers := e.ExpiredObjectDeleteMarker != nil && *e.ExpiredObjectDeleteMarker
	switch {
	case e.Date != nil && e.Days != nil, markers && (e.Date != nil || e.Days != nil),
		e.Date == nil && e.Days == nil && e.ExpiredObjectDeleteMarker == nil:
		return s3error.XML("An expiration has one of Date, Days and ExpiredObjectDeleteMarker.")
	case markers && r.Filter.needsObject():
		return s3error.Request("ExpiredObjectDeleteMarker does not go with tags or sizes.")
	case e.Days != nil && !validDays(*e.Days):
		return errDays
	case e.Date != nil:
		date, err := time.Parse(time.RFC3339, strings.TrimSpace(*e.Date))
		if err != nil || !date.Truncate(day).Equal(date) {
			return s3error.Argument("An expiration's date is a midnight, by UTC.")
		}
		*e.Date = date.UTC().Format(xmlTimeLayout)
	}
	return nil
}

// daysAfter is the first midnight, by UTC, that is at least that many days after a time.
func daysAfter(t time.Time, days int) time.Time {
	return t.UTC().AddDate(0, 0, days).Add(day - time.Nanosecond).Truncate(day)
}

// earliest returns the first date that an enabled rule for the object gives, and that rule's id. The id
// is empty if none does.
func (o object) earliest(size int64, tags []tag, dateBy func(*rule) (time.Time, bool)) (first time.Time, id string) {
	if o.bucket.Lifecycle == nil {
		return first, ""
	}
	for i := range o.bucket.Lifecycle.Rule {
		r := &o.bucket.Lifecycle.Rule[i]
		if r.Status != "Enabled" || r.Prefix != nil && !strings.HasPrefix(o.key, *r.Prefix) ||
			!r.Filter.passes(o.key, size, tags) {
			continue
		}
		if date, applies := dateBy(r); applies && (id == "" || date.Before(first)) {
			first, id = date, r.ID
		}
	}
	return first, id
}

// expiry is that of the latest version. For a delete marker it holds only if there is no other version.
func (o object) expiry(v version) (time.Time, string) {
	return o.earliest(v.Size, v.Tags, func(r *rule) (time.Time, bool) {
		switch e := r.Expiration; {
		case e == nil:
			return time.Time{}, false
		case e.Days != nil:
			return daysAfter(v.Modified, *e.Days), true
		case e.Date != nil:
			date, err := time.Parse(time.RFC3339, *e.Date)
			return date, err == nil
		default:
			return v.Modified, v.Marker && *e.ExpiredObjectDeleteMarker
		}
	})
}

// noncurrentExpiry is that of a version that was replaced at some time, and that has newer noncurrent ones.
func (o object) noncurrentExpiry(v version, replaced time.Time, newer int) (time.Time, string) {
	return o.earliest(v.Size, v.Tags, func(r *rule) (time.Time, bool) {
		if e := r.NoncurrentVersionExpiration; e != nil && newer >= e.NewerNoncurrentVersions {
			return daysAfter(replaced, e.NoncurrentDays), true
		}
		return time.Time{}, false
	})
}

func (o object) abortDate(u upload) (time.Time, string) {
	return o.earliest(0, nil, func(r *rule) (time.Time, bool) {
		if a := r.AbortIncompleteMultipartUpload; a != nil {
			return daysAfter(u.Initiated, a.DaysAfterInitiation), true
		}
		return time.Time{}, false
	})
}

func (w *response) setExpiration(o object, v version) {
	if date, id := o.expiry(v); id != "" {
		w.set("x-amz-expiration", fmt.Sprintf(`expiry-date="%s", rule-id="%s"`, httpTime(date), url.PathEscape(id)))
	}
}

func (w *response) setAbortDate(o object, u upload) {
	if date, id := o.abortDate(u); id != "" {
		w.set("x-amz-abort-date", httpTime(date))
		w.set("x-amz-abort-rule-id", url.PathEscape(id))
	}
}
