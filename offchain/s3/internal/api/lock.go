package api

import (
	"net/http"
	"strings"
	"time"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
)

type lockMode string

const (
	governance lockMode = "GOVERNANCE"
	compliance lockMode = "COMPLIANCE"

	maxRetentionYears = 100
)

func (m lockMode) valid() bool { return m == governance || m == compliance }

type holdStatus string

const holdOn, holdOff holdStatus = "ON", "OFF"

type lockConfig struct {
	ObjectLockEnabled string
	Rule              *struct {
		DefaultRetention struct {
			Mode        lockMode
			Days, Years *int
		} `s3:",required"`
	}
}

type retention struct {
	Mode            lockMode
	RetainUntilDate time.Time
}

type legalHold struct {
	Status holdStatus `s3:",required"`
}

var (
	errNoLock    = s3error.Request("The bucket has no object lock configuration.")
	errNotLocked = s3error.Missing("NoSuchObjectLockConfiguration", "The version has no such lock.")
	errLocked    = s3error.Denied("Access Denied because object protected by object lock.")
)

var lockSetting = setting[lockConfig]{
	root: "ObjectLockConfiguration", absent: "ObjectLockConfigurationNotFoundError",
	getting: access.GetLock, putting: access.PutLock,
	read: func(b *bucket) *lockConfig { return b.Lock },
	write: func(b *bucket, c *lockConfig) error {
		b.Lock = c
		switch {
		case c.ObjectLockEnabled != "Enabled":
			return s3error.XML("ObjectLockEnabled must be Enabled.")
		case b.Versioning != versioned:
			return s3error.New(http.StatusConflict, "InvalidBucketState",
				"Object lock needs a bucket with versioning enabled.")
		case c.Rule == nil:
			return nil
		}
		switch d := c.Rule.DefaultRetention; {
		case !d.Mode.valid() || (d.Days == nil) == (d.Years == nil):
			return s3error.XML("A default retention has the mode GOVERNANCE or COMPLIANCE, and either days or years.")
		case d.Days != nil && (*d.Days < 1 || *d.Days > 365*maxRetentionYears),
			d.Years != nil && (*d.Years < 1 || *d.Years > maxRetentionYears):
			return s3error.Bad("InvalidRetentionPeriod",
				"A default retention is from 1 day to %d years.", maxRetentionYears)
		}
		return nil
	},
}

// defaultRetention is that of a version that is made now and has none of its own.
func (b *bucket) defaultRetention() *retention {
	if b.Lock == nil || b.Lock.Rule == nil {
		return nil
	}
	d := b.Lock.Rule.DefaultRetention
	if d.Days != nil {
		return &retention{Mode: d.Mode, RetainUntilDate: now().AddDate(0, 0, *d.Days)}
	}
	return &retention{Mode: d.Mode, RetainUntilDate: now().AddDate(*d.Years, 0, 0)}
}

var errRetainUntil = s3error.Argument("The retain until date must be in the future, and before the year 10000.")

func validRetainUntil(date time.Time) bool {
	return date.After(time.Now()) && date.UTC().Year() < 10_000
}

// readLock takes the lock of a new object from the headers.
func readLock(header http.Header, b *bucket, a *attributes) error {
	mode, until := lockMode(header.Get("X-Amz-Object-Lock-Mode")), header.Get("X-Amz-Object-Lock-Retain-Until-Date")
	date, err := time.Parse(time.RFC3339, until)
	a.LegalHold = holdStatus(header.Get("X-Amz-Object-Lock-Legal-Hold"))
	switch {
	case mode == "" && until == "" && a.LegalHold == "":
		return nil
	case b.Lock == nil:
		return errNoLock
	case a.LegalHold != "" && a.LegalHold != holdOn && a.LegalHold != holdOff:
		return s3error.Argument("A legal hold is ON or OFF.")
	case mode == "" && until == "":
	case !mode.valid() || err != nil:
		return s3error.Argument(
			"A retention has the mode GOVERNANCE or COMPLIANCE, and a date in the format of ISO 8601.")
	case !validRetainUntil(date):
		return errRetainUntil
	default:
		a.Retention = &retention{Mode: mode, RetainUntilDate: date.UTC()}
	}
	return nil
}

func (v version) retainedAt(t time.Time) bool {
	return v.Retention != nil && v.Retention.RetainUntilDate.After(t)
}

// mayLoosen reports whether a version's retention is over, or the user may and does bypass it.
func (g guard) mayLoosen(o object, id string, v version) bool {
	return !v.retainedAt(time.Now()) || v.Retention.Mode == governance &&
		strings.EqualFold(g.r.Header.Get("X-Amz-Bypass-Governance-Retention"), "true") &&
		g.may(access.BypassGovernanceRetention, o.subject(id, v))
}

// readLocked is readVersion for a bucket that must have object lock.
func (j editJob) readLocked(action access.Action) (version, error) {
	b, v, err := j.store.readVersion(action)
	if err == nil && b.Lock == nil {
		err = errNoLock
	}
	return v, err
}

// changeLock is changeVersion for a bucket that must have object lock.
func (j editJob) changeLock(action access.Action, sets attributes, change func(object, *version) error) error {
	return j.store.changeVersion(action, sets, func(_ *vault.Tx, o object, v *version) error {
		if o.bucket.Lock == nil {
			return errNoLock
		}
		return change(o, v)
	})
}

func (j editJob) getRetention() error {
	v, err := j.readLocked(access.GetObjectRetention)
	if err != nil {
		return err
	} else if v.Retention == nil {
		return errNotLocked
	}
	return answer(j.w, "Retention", v.Retention)
}

func (j editJob) putRetention() error {
	next, err := readXML[retention](j.request, "Retention", maxSettingBytes)
	if err != nil {
		return err
	}
	var sets attributes
	removed := next.Mode == "" && next.RetainUntilDate.IsZero()
	if !removed {
		sets.Retention = &retention{Mode: next.Mode, RetainUntilDate: next.RetainUntilDate.UTC()}
	}
	return j.changeLock(access.PutObjectRetention, sets, func(o object, v *version) error {
		switch {
		case !removed && (!next.Mode.valid() || next.RetainUntilDate.IsZero()):
			return s3error.XML("A retention has the mode GOVERNANCE or COMPLIANCE, and a date.")
		case !removed && !validRetainUntil(next.RetainUntilDate):
			return errRetainUntil
		case !j.guard.mayLoosen(o, j.Query.Get("versionId"), *v) &&
			(next.Mode != v.Retention.Mode || next.RetainUntilDate.Before(v.Retention.RetainUntilDate)):
			return errLocked
		}
		v.Retention = sets.Retention
		return nil
	})
}

func (j editJob) getLegalHold() error {
	v, err := j.readLocked(access.GetObjectLegalHold)
	if err != nil {
		return err
	} else if v.LegalHold == "" {
		return errNotLocked
	}
	return answer(j.w, "LegalHold", legalHold{Status: v.LegalHold})
}

func (j editJob) putLegalHold() error {
	hold, err := readXML[legalHold](j.request, "LegalHold", maxSettingBytes)
	if err != nil {
		return err
	}
	sets := attributes{LegalHold: hold.Status}
	return j.changeLock(access.PutObjectLegalHold, sets, func(_ object, v *version) error {
		v.LegalHold = hold.Status
		if hold.Status != holdOn && hold.Status != holdOff {
			return s3error.XML("A legal hold is ON or OFF.")
		}
		return nil
	})
}
