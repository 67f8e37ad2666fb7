package api

import (
	"cmp"
	"net/http"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
	"github.com/nilchain/nilchain/offchain/s3/internal/xmldoc"
)

// maxBuckets is the most that a listing has, and so also the most that there are.
const maxBuckets = 10_000

var (
	bucketName = regexp.MustCompile(`^[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]$`)
	regionName = regexp.MustCompile(`^[a-zA-Z0-9_-]{0,64}$`)
)

func checkBucketName(name string) error {
	_, notAddress := netip.ParseAddr(name)
	has := func(pair string) bool { return strings.Contains(name, pair) }
	if !bucketName.MatchString(name) || notAddress == nil || slices.ContainsFunc([]string{"..", ".-", "-."}, has) {
		return s3error.Bad("InvalidBucketName",
			"A bucket's name is like a host's, with 3 to 63 lower-case letters, digits, dots and hyphens.")
	}
	return nil
}

// bucketJob makes, finds and deletes buckets.
type bucketJob struct{ call }

type bucketConfig struct {
	LocationConstraint string
	Tags               struct{ Tag []tag }
	Location, Bucket   *xmldoc.Skipped
}

func newBucket(r *request) (*bucket, error) {
	const lockHeader = "x-amz-bucket-object-lock-enabled"
	body, err := r.readBody(maxSettingBytes)
	var config bucketConfig
	if err == nil && len(body) > 0 {
		config, err = parseXML[bucketConfig]("CreateBucketConfiguration", body)
	}
	b := &bucket{
		Name: r.Bucket, Created: now(), Region: config.LocationConstraint, Tags: config.Tags.Tag,
		Ownership: ownership(r.Header.Get("X-Amz-Object-Ownership")),
	}
	if b.Region == Region {
		b.Region = ""
	}
	locked, lockErr := flag(lockHeader, r.Header.Get(lockHeader))
	if locked {
		b.Versioning, b.Lock = versioned, &lockConfig{ObjectLockEnabled: "Enabled"}
	}
	if err == nil {
		b.ACL, _, err = access.FromHeader(r.Header, r.user(), r.user())
	}
	switch err := cmp.Or(checkBucketName(b.Name), err, lockErr, checkTags(b.Tags, maxBucketTags)); {
	case err != nil:
		return nil, err
	case config.Location != nil || config.Bucket != nil:
		return nil, s3error.Unsupported("directory buckets")
	case !regionName.MatchString(b.Region):
		return nil, s3error.Bad("InvalidLocationConstraint", "A region's name has letters, digits and hyphens.")
	case b.Ownership != "" && !b.Ownership.valid():
		return nil, s3error.Argument("%.40q is not a kind of object ownership.", b.Ownership)
	}
	return b, b.checkOwnership()
}

func (j bucketJob) createBucket() error {
	if j.user() == access.Anonymous {
		return errDenied
	}
	b, err := newBucket(j.request)
	if err != nil {
		return err
	}
	if err := j.store.commit(func(tx *vault.Tx) error {
		switch old, exists := buckets.Get(tx, b.Name); {
		case exists && old.ACL.Owner != j.user():
			return s3error.New(http.StatusConflict, "BucketAlreadyExists", "Another user has a bucket of that name.")
		case exists && (!slices.Equal(old.ACL.Grants, b.ACL.Grants) || old.Region != b.Region ||
			b.Lock != nil || b.Ownership != "" || b.Tags != nil):
			return s3error.New(http.StatusConflict, "BucketAlreadyOwnedByYou",
				"You have a bucket of that name already.")
		case exists:
			// As in AWS's first region, asking again for the same is no error.
			return nil
		case buckets.Count(tx, "") >= maxBuckets:
			return s3error.Bad("TooManyBuckets", "There are %d buckets already.", maxBuckets)
		}
		buckets.Set(tx, b.Name, *b)
		return j.accounts.checkGrantees(tx, b.ACL)
	}); err != nil {
		return err
	}
	j.w.set("Location", "/"+b.Name)
	return nil
}

// headBucket tells the region even to a user who is refused.
func (j bucketJob) headBucket() error {
	b, err := j.store.readBucket()
	if err != nil {
		return err
	}
	j.w.set("x-amz-bucket-region", cmp.Or(b.Region, Region))
	return j.guard.authorizeBucket(b, access.ListBucket)
}

// deleteBucket also drops the uploads that were never completed.
func (j bucketJob) deleteBucket() error {
	return j.store.update(func(tx *vault.Tx, b *bucket) error {
		for range versions.Range(tx, b.prefix(), "") {
			return s3error.New(http.StatusConflict, "BucketNotEmpty",
				"The bucket still has objects, versions or delete markers.")
		}
		for key := range uploads.Range(tx, b.prefix(), "") {
			name, id := splitKey(key)
			object{b, name}.dropUpload(tx, id)
		}
		buckets.Delete(tx, b.Name)
		return nil
	}, access.DeleteBucket)
}

func (j bucketJob) getLocation() error {
	b, err := j.store.readBucket(access.GetBucketLocation)
	if err != nil {
		return err
	}
	return answer(j.w, "LocationConstraint", b.Region)
}

type listedBucket struct {
	Name         string
	CreationDate xmlTime
	BucketRegion string
}

func (j bucketJob) listBuckets() error {
	if j.user() == access.Anonymous {
		return errDenied
	}
	limit, err := count("max-buckets", j.Query.Get("max-buckets"), maxBuckets)
	if err != nil || limit == 0 {
		return s3error.Argument("max-buckets must be from 1 to %d.", maxBuckets)
	}
	result := struct {
		Owner   *access.Owner
		Buckets struct{ Bucket []listedBucket }

		ContinuationToken string `s3:",omitempty"`
		Prefix            string `s3:",omitempty"`
	}{Owner: access.OwnerOf(j.user()), Prefix: j.Query.Get("prefix")}
	if err := j.store.vault.View(func(tx *vault.Tx) error {
		for name, b := range buckets.Range(tx, "", j.Query.Get("continuation-token")) {
			region := cmp.Or(b.Region, Region)
			if b.ACL.Owner != j.user() || !strings.HasPrefix(name, result.Prefix) ||
				region != cmp.Or(j.Query.Get("bucket-region"), region) {
				continue
			}
			if len(result.Buckets.Bucket) == limit {
				result.ContinuationToken = name
				break
			}
			result.Buckets.Bucket = append(result.Buckets.Bucket, listedBucket{name, xmlTime(b.Created), region})
		}
		return nil
	}); err != nil {
		return err
	}
	return answer(j.w, "ListAllMyBucketsResult", result)
}
