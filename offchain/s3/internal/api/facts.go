package api

import (
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
)

// A condition sees only what the operation acts on. Otherwise a header or a parameter that changes nothing could meet
// it. Which action has which key is package access's to say.

var (
	listings = []string{"ListObjects", "ListObjectsV2", "ListObjectVersions", "ListMultipartUploads"}
	// preparations write to an upload, and so make no object and take no conditions.
	preparations = []string{"CreateMultipartUpload", "UploadPart", "UploadPartCopy"}
)

// present takes an empty value for none, as the handlers do.
func present(value string) []string {
	if value == "" {
		return nil
	}
	return []string{value}
}

func conditionValues(r *request, key access.Key, s subject) []string {
	switch kind, tag := key.Split(); kind {
	case access.ExistingTag:
		return tagValues(s.tags, tag)
	case access.RequestTag:
		return tagValues(s.sets.Tags, tag)
	case access.RequestTagKeys:
		return tagKeys(s.sets.Tags)
	case access.VersionID:
		return present(s.versionID)
	case access.Prefix, access.Delimiter, access.MaxKeys:
		return listingValues(r, key)
	case access.LockMode, access.LockUntil, access.LockDays, access.LegalHold:
		return present(s.lockValue(key))
	case access.IfMatch, access.IfNoneMatch, access.CreatesObject, access.CopySource, access.MetadataDirective:
		return present(writingValue(r, key, s))
	}
	if value, global := globalValue(r, key); global {
		return present(value)
	}
	storage := slices.Contains(access.StorageKeys, key)
	switch {
	case s.upload != nil && (storage || slices.Contains(access.ACLKeys, key)):
		return present(s.upload.Declared[key])
	case storage && !s.creating:
		return nil
	}
	return present(r.Header.Get(key.Header()))
}

// declared returns what the request that begins an upload says of the object, for its later requests to be judged by.
func declared(r *request) map[access.Key]string {
	values := map[access.Key]string{}
	for _, key := range slices.Concat(access.ACLKeys, access.StorageKeys) {
		if value := r.Header.Get(key.Header()); value != "" {
			values[key] = value
		}
	}
	return values
}

func globalValue(r *request, key access.Key) (value string, global bool) {
	switch key {
	case access.CurrentTime:
		value = time.Now().UTC().Format(time.RFC3339)
	case access.EpochTime:
		value = strconv.FormatInt(time.Now().Unix(), 10)
	case access.SecureTransport:
		value = strconv.FormatBool(r.origin.Secure)
	case access.SourceIP:
		if r.origin.Address.IsValid() {
			value = r.origin.Address.String()
		}
	case access.UserID, access.UserName:
		value = string(r.user())
	case access.Referer:
		value = r.Header.Get("Referer")
	case access.UserAgent:
		value = r.Header.Get("User-Agent")
	case access.AuthType:
		value = string(r.signed.Place)
	case access.SignatureVersion:
		value = string(r.signed.Version)
	case access.SignatureAge:
		if !r.signed.Time.IsZero() {
			value = strconv.FormatInt(max(r.arrived.Sub(r.signed.Time).Milliseconds(), 0), 10)
		}
	case access.ContentSHA256:
		value = r.body.Payload
	default:
		return "", false
	}
	return value, true
}

func listingValues(r *request, key access.Key) []string {
	switch {
	case !slices.Contains(listings, r.operation):
		return nil
	case key != access.MaxKeys:
		return r.Query[key.Header()]
	}
	// However it is spelt, the policy sees the number that was asked for.
	limit, err := count("max-keys", r.Query.Get("max-keys"), math.MaxInt32)
	if err != nil || r.Query.Get("max-keys") == "" {
		return nil
	}
	return []string{strconv.Itoa(limit)}
}

func (s subject) lockValue(key access.Key) string {
	lock := s.sets.Retention
	switch {
	case key == access.LegalHold:
		return string(s.sets.LegalHold)
	case lock == nil:
		return ""
	case key == access.LockMode:
		return string(lock.Mode)
	case key == access.LockUntil:
		return lock.RetainUntilDate.UTC().Format(time.RFC3339)
	}
	from := time.Now()
	if s.upload != nil {
		// Initiated was rounded down.
		from = s.upload.Initiated.Add(time.Second)
	}
	const secondsInDay = int64(day / time.Second)
	return strconv.FormatInt((lock.RetainUntilDate.Unix()-from.Unix()+secondsInDay-1)/secondsInDay, 10)
}

func writingValue(r *request, key access.Key, s subject) string {
	prepares := slices.Contains(preparations, r.operation)
	switch {
	case key == access.CreatesObject:
		return strconv.FormatBool(!prepares && (s.creating || r.operation == "CompleteMultipartUpload"))
	case key == access.CopySource && (r.operation == "CopyObject" || r.operation == "UploadPartCopy"):
		// However it is spelt, the policy sees the source that will be read.
		if source, err := parseCopySource(r.Header.Get(copySourceHeader)); err == nil {
			return source.bucket + "/" + source.key
		}
	case key == access.MetadataDirective && r.operation == "CopyObject":
		return r.Header.Get(key.Header())
	case key == access.IfMatch && s.deletion != nil:
		return orEmpty(s.deletion.ETag)
	case (key == access.IfMatch || key == access.IfNoneMatch) && !prepares && s.deletion == nil:
		return r.Header.Get(key.Header())
	}
	return ""
}
