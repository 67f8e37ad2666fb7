package api

import (
	"net/url"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
)

const (
	maxObjectTags, maxBucketTags = 10, 50
	maxTagKey, maxTagValue       = 128, 256
)

type tag struct {
	Key, Value string `s3:",required"`
}

type tagging struct {
	TagSet struct{ Tag []tag } `s3:",required"`
}

func taggingOf(tags []tag) *tagging {
	t := new(tagging)
	t.TagSet.Tag = tags
	return t
}

// checkTags also sorts them.
func checkTags(tags []tag, limit int) error {
	if len(tags) > limit {
		return s3error.Bad("InvalidTag", "There can be at most %d tags.", limit)
	}
	slices.SortFunc(tags, func(a, b tag) int { return strings.Compare(a.Key, b.Key) })
	for i, t := range tags {
		switch {
		case t.Key == "" || utf8.RuneCountInString(t.Key) > maxTagKey ||
			utf8.RuneCountInString(t.Value) > maxTagValue || !utf8.ValidString(t.Key+" "+t.Value):
			return s3error.Bad("InvalidTag",
				"A tag's key has 1 to %d characters, and its value up to %d.", maxTagKey, maxTagValue)
		case i > 0 && tags[i-1].Key == t.Key:
			return s3error.Bad("InvalidTag", "Two tags have the key %q.", t.Key)
		}
	}
	return nil
}

// parseTagHeader reads tags that are written like a query.
func parseTagHeader(text string) (tags []tag, _ error) {
	query, err := url.ParseQuery(text)
	if err != nil {
		return nil, s3error.Argument("x-amz-tagging must be written like a URL's query.")
	}
	for key, values := range query {
		for _, value := range values {
			tags = append(tags, tag{key, value})
		}
	}
	return tags, checkTags(tags, maxObjectTags)
}

func tagValues(tags []tag, key string) []string {
	if i := slices.IndexFunc(tags, func(t tag) bool { return t.Key == key }); i >= 0 {
		return []string{tags[i].Value}
	}
	return nil
}

func tagKeys(tags []tag) (keys []string) {
	for _, t := range tags {
		keys = append(keys, t.Key)
	}
	return keys
}

var tagSetting = setting[tagging]{
	root: "Tagging", absent: "NoSuchTagSet",
	getting: access.GetBucketTagging, putting: access.PutBucketTagging,
	read: func(b *bucket) *tagging {
		if len(b.Tags) == 0 {
			return nil
		}
		return taggingOf(b.Tags)
	},
	write: func(b *bucket, t *tagging) error {
		b.Tags = nil
		if t != nil {
			b.Tags = t.TagSet.Tag
		}
		return checkTags(b.Tags, maxBucketTags)
	},
}

// editJob reads and changes what can change in a version: its tags, its ACL and its lock.
type editJob struct{ call }

func (j editJob) getTags() error {
	_, v, err := j.store.readVersion(access.GetObjectTagging)
	if err != nil {
		return err
	}
	return answer(j.w, "Tagging", taggingOf(v.Tags))
}

func (j editJob) putTags() error {
	document, err := readXML[tagging](j.request, "Tagging", maxSettingBytes)
	if err != nil {
		return err
	}
	return j.setTags(access.PutObjectTagging, document.TagSet.Tag)
}

func (j editJob) setTags(action access.Action, tags []tag) error {
	return j.store.changeVersion(action, attributes{Tags: tags}, func(_ *vault.Tx, _ object, v *version) error {
		v.Tags = tags
		return checkTags(v.Tags, maxObjectTags)
	})
}

func (j editJob) deleteTags() error { return j.setTags(access.DeleteObjectTagging, nil) }
