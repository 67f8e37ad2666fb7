package api

import (
	"net/http"
	"strings"
	"time"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
)

var errPrecondition = s3error.New(http.StatusPreconditionFailed, "PreconditionFailed",
	"At least one of the pre-conditions you specified did not hold.")

// matches reports whether a list of ETags, with or without their quotes, has this one.
func matches(list, etag string) bool {
	for item := range strings.SplitSeq(list, ",") {
		item = strings.TrimPrefix(strings.TrimSpace(item), "W/")
		if item == "*" || strings.Trim(item, `"`) == etag {
			return true
		}
	}
	return false
}

func parseTime(text string) (time.Time, bool) {
	t, err := http.ParseTime(text)
	if err != nil {
		t, err = time.Parse(time.RFC3339, text)
	}
	return t, err == nil
}

// checkRead applies the conditions whose headers have a prefix. As in HTTP, an ETag outranks a date.
func checkRead(header http.Header, prefix string, v version) (modified bool, _ error) {
	ifMatch, ifNoneMatch := header.Get(prefix+"If-Match"), header.Get(prefix+"If-None-Match")
	until, hasUntil := parseTime(header.Get(prefix + "If-Unmodified-Since"))
	since, hasSince := parseTime(header.Get(prefix + "If-Modified-Since"))
	switch {
	case ifMatch != "" && !matches(ifMatch, v.ETag), ifMatch == "" && hasUntil && v.Modified.After(until):
		return true, errPrecondition
	case ifNoneMatch != "":
		return !matches(ifNoneMatch, v.ETag), nil
	}
	return !hasSince || v.Modified.After(since), nil
}

// checkWrite applies the conditions on the object that a write replaces.
func (g guard) checkWrite(tx *vault.Tx, o object) error {
	ifMatch, ifNoneMatch := g.r.Header.Get("If-Match"), g.r.Header.Get("If-None-Match")
	if ifMatch == "" && ifNoneMatch == "" {
		return nil
	}
	switch v, exists := o.current(tx); {
	case ifNoneMatch != "" && ifNoneMatch != "*":
		// It would meet a policy that demands the header, and yet overwrite.
		return s3error.Unsupported("a write's If-None-Match with anything but *")
	case ifMatch != "" && !exists:
		return errNoSuchKey
	case !g.mayMatch(ifMatch, o.subject("", v)):
		return errDenied
	case ifMatch != "" && !matches(ifMatch, v.ETag), ifNoneMatch != "" && exists:
		return errPrecondition
	}
	return nil
}

// mayMatch leaves conditions on an ETag to who may read the version, since they confirm a guess at its content.
func (g guard) mayMatch(etags string, s subject) bool {
	return etags == "" || etags == "*" || g.may(access.GetObject, s)
}
