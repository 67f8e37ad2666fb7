package api_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/stretchr/testify/require"
)

// grouped is what a listing of sorted keys has.
func grouped(keys []string, prefix, delimiter string) (listed []string) {
	for _, key := range keys {
		rest, found := strings.CutPrefix(key, prefix)
		if before, _, cut := strings.Cut(rest, delimiter); found && cut && delimiter != "" {
			if group := prefix + before + delimiter; !slices.Contains(listed, group) {
				listed = append(listed, group)
			}
		} else if found {
			listed = append(listed, key)
		}
	}
	return listed
}

// pager fetches a page: its keys, its groups, and whether more follow.
type pager func() (keys []string, _ []types.CommonPrefix, more *bool)

func (next pager) all(t *testing.T, limit int32) (listed []string) {
	for more := true; more; {
		page, groups, truncated := next()
		for _, group := range groups {
			page = append(page, *group.Prefix)
		}
		more = *truncated
		require.True(t, len(page) == int(limit) || !more && len(page) < int(limit), "a page of %d has %q", limit, page)
		listed = append(listed, slices.Sorted(slices.Values(page))...)
	}
	return listed
}

func keysOf[T any](items []T, key func(T) *string) (keys []string) {
	for _, item := range items {
		keys = append(keys, *key(item))
	}
	return keys
}

func TestListingsAgreeWithAModel(t *testing.T) {
	c, random := newBucket(t), rand.New(rand.NewPCG(1, 2))
	sdk, ctx, box := c.sdk(), t.Context(), aws.String("box")
	word := func(longest int) (w string) {
		for range random.IntN(longest + 1) {
			w += []string{"a", "b", "/", " ", "é"}[random.IntN(5)]
		}
		return w
	}
	c.setVersioning("Enabled")
	var current, versions, uploads []string
	for range 150 {
		key := "k" + word(4)
		current, versions = slices.DeleteFunc(current, func(k string) bool { return k == key }), append(versions, key)
		var err error
		if random.IntN(4) == 0 {
			_, err = sdk.DeleteObject(ctx, &s3.DeleteObjectInput{Bucket: box, Key: &key})
			require.NoError(t, err)
			_, err = sdk.CreateMultipartUpload(ctx, &s3.CreateMultipartUploadInput{Bucket: box, Key: &key})
			uploads = append(uploads, key)
		} else {
			_, err = sdk.PutObject(ctx, &s3.PutObjectInput{Bucket: box, Key: &key})
			current = append(current, key)
		}
		require.NoError(t, err)
	}
	objectKey := func(o types.Object) *string { return o.Key }
	for range 40 {
		prefix, delimiter, limit := "k"+word(2), word(2), int32(1+random.IntN(12))
		check := func(keys []string, next pager) {
			require.Equal(t, grouped(slices.Sorted(slices.Values(keys)), prefix, delimiter), next.all(t, limit), "prefix %q, delimiter %q", prefix, delimiter)
		}
		first := &s3.ListObjectsInput{Bucket: box, Prefix: &prefix, Delimiter: &delimiter, MaxKeys: &limit}
		check(current, func() ([]string, []types.CommonPrefix, *bool) {
			page, err := sdk.ListObjects(ctx, first)
			require.NoError(t, err)
			first.Marker = page.NextMarker
			return keysOf(page.Contents, objectKey), page.CommonPrefixes, page.IsTruncated
		})
		second := s3.NewListObjectsV2Paginator(sdk, &s3.ListObjectsV2Input{Bucket: box, Prefix: &prefix, Delimiter: &delimiter, MaxKeys: &limit})
		check(current, func() ([]string, []types.CommonPrefix, *bool) {
			page, err := second.NextPage(ctx)
			require.NoError(t, err)
			return keysOf(page.Contents, objectKey), page.CommonPrefixes, page.IsTruncated
		})
		history := s3.NewListObjectVersionsPaginator(sdk, &s3.ListObjectVersionsInput{Bucket: box, Prefix: &prefix, Delimiter: &delimiter, MaxKeys: &limit})
		check(versions, func() ([]string, []types.CommonPrefix, *bool) {
			page, err := history.NextPage(ctx)
			require.NoError(t, err)
			return append(keysOf(page.Versions, func(v types.ObjectVersion) *string { return v.Key }),
				keysOf(page.DeleteMarkers, func(v types.DeleteMarkerEntry) *string { return v.Key })...), page.CommonPrefixes, page.IsTruncated
		})
		open := s3.NewListMultipartUploadsPaginator(sdk, &s3.ListMultipartUploadsInput{Bucket: box, Prefix: &prefix, Delimiter: &delimiter, MaxUploads: &limit})
		check(uploads, func() ([]string, []types.CommonPrefix, *bool) {
			page, err := open.NextPage(ctx)
			require.NoError(t, err)
			return keysOf(page.Uploads, func(u types.MultipartUpload) *string { return u.Key }), page.CommonPrefixes, page.IsTruncated
		})
	}
}

func TestListingParameters(t *testing.T) {
	c := newBucket(t)
	for _, key := range []string{"a%20b/c", "a%2Bb", "z"} {
		c.do("PUT /box/"+key, "").is(200)
	}
	c.do("GET /box?list-type=2&encoding-type=url&delimiter=/", "").has("Key", "a%2Bb", "z").has("Prefix", "", "a%20b/").has("KeyCount", "3").has("ID")
	c.do("GET /box?list-type=2&start-after=b&fetch-owner=true", "").has("Key", "z").has("StartAfter", "b").has("ID", "owner")
	c.do("GET /box?max-keys=0", "").has("Key").has("IsTruncated", "false")
	c.do("GET /box?max-keys=5000", "").has("MaxKeys", "1000")
	for _, query := range []string{"max-keys=-1", "max-keys=x", "encoding-type=x", "list-type=2&continuation-token=%2A", "versions&version-id-marker=null"} {
		c.do(fmt.Sprint("GET /box?", query), "").fails(400, "InvalidArgument")
	}
}
