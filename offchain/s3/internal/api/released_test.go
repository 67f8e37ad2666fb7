package api_test

import (
	"encoding/json"
	"log/slog"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/s3/internal/vault"
)

// editRecord replaces one field of a stored record.
func (c client) editRecord(table vault.Table[map[string]json.RawMessage], key, field, value string) {
	require.NoError(c.t, c.vault.Update(c.t.Context(), func(tx *vault.Tx) error {
		record, _ := table.Get(tx, key)
		record[field] = json.RawMessage(value)
		table.Set(tx, key, record)
		return nil
	}))
}

// storeUnchecked stores a policy as the releases did that took it with few questions.
func (c client) storeUnchecked(text string) {
	c.do("DELETE /box?policy", "").is(204)
	quoted, err := json.Marshal(text)
	require.NoError(c.t, err)
	c.editRecord('b', "box", "Policy", string(quoted))
}

// Each of these could be stored. passes and fails are alice's requests, which had those results then too.
var uncheckedPolicies = []struct {
	text, warning string
	passes, fails []string
}{
	{policyOf(allow("GetObject", ""), deny("DeleteObjcet", "")), "s3:DeleteObjcet",
		[]string{"GET /box/k"}, []string{"DELETE /box/k"}},
	{policy("Allow", `"*"`, "s3:GetObject", "cup/*", ""), "arn:aws:s3:::cup/*", nil, []string{"GET /box/k"}},
	{policy("Allow", `{"AWS":["alice","nobody"]}`, "s3:GetObject", "box/*", ""), "nobody", []string{"GET /box/k"}, nil},
	{policyOf(strings.Replace(allow("*", ""), `"Allow"`, `"Allow","effect":"Deny"`, 1)), "effect",
		nil, []string{"GET /box/k"}},
	{policyOf(allow("*", ""), deny("GetObject", when("NotStringEquals", "aws:Referer", "a"))), "NotStringEquals",
		[]string{"GET /box/k\nReferer: a"}, []string{"GET /box/k"}},
	{policyOf(allow("PutObject", when("StringEquals", "s3:x-amz-meta-team", "a"))), "s3:x-amz-meta-team",
		[]string{"PUT /box/new\nx-amz-meta-team: a"}, []string{"PUT /box/new"}},
	{policyOf(allow("*", ""), deny("PutObject", when("StringEquals", "s3:x-amz-meta-team", "b"))), "s3:x-amz-meta-team",
		[]string{"PUT /box/new"}, []string{"PUT /box/new\nx-amz-meta-team: b"}},
	{`{"Statement":` + strings.Replace(allow("GetObject", ""), "box/*", "box/${aws:username}", 1) + "}", "Version",
		[]string{"GET /box/alice"}, []string{"GET /box/k"}},
	// These are still valid. Put now, they would let a hold be set, since that action has no such keys.
	{policyOf(allow("*", ""), deny("*", when("StringEquals", "s3:ExistingObjectTag/a", "b"))), "",
		[]string{"PUT /box/alice?legal-hold"}, []string{"GET /box/k", "PUT /box/k?legal-hold"}},
	{policyOf(allow("*", when("Null", "s3:VersionId", "true"))), "",
		[]string{"GET /box/k"}, []string{"PUT /box/k?legal-hold&versionId=$V"}},
}

func TestStoredPoliciesAllowNoMoreThanTheyDid(t *testing.T) {
	t.Parallel()
	for _, test := range uncheckedPolicies {
		var log strings.Builder
		warnings := slog.New(slog.NewTextHandler(&log, nil))
		c := newServer(t, func(o *options) { o.log = warnings })
		alice, names := c.addUser("alice"), c.fill("box")
		c.do("PUT /box/k?tagging", tags("Tagging/TagSet/Tag", tags("Key", "a"), tags("Value", "b"))).is(200)
		c.do("PUT /box/alice", "x").is(200)
		c.storeUnchecked(test.text)
		require.NoError(t, c.ReviewPolicies(t.Context()))
		require.Equal(t, test.warning != "", strings.Contains(log.String(), "bucket=box"), test.text)
		require.Contains(t, log.String(), test.warning)
		for status, requests := range map[int][]string{200: test.passes, 403: test.fails} {
			for _, text := range requests {
				lines := strings.Split(names.Replace(text), "\n")
				alice.do(lines[0], bodyFor("PUT /box/k?legal-hold"), lines[1:]...).is(status)
			}
		}
		c.do("GET /box?policy", "").gives(test.text)
		accepted := c.do("PUT /box?policy", test.text).StatusCode == http.StatusNoContent
		require.Equal(t, test.warning == "", accepted, test.text)
	}
}

func TestAStoredConditionIsNotMetByWhatChangesNothing(t *testing.T) {
	c := newBucket(t)
	alice := c.addUser("alice")
	c.do("PUT /box/k", "x").is(200)
	c.storeUnchecked(policyOf(allow("*", when("StringLike", "s3:prefix", "pub/*"))))
	alice.do("GET /box?prefix=pub/", "").is(200)
	alice.do("GET /box/k?prefix=pub/", "").denied()
	c.storeUnchecked(policyOf(allow("PutObject", when("StringEquals", "s3:x-amz-acl", "private"))))
	alice.do("PUT "+alice.begin("/box/new", "x-amz-acl: private")+"&partNumber=1", "x").is(200)
}

func TestAnUnreadablePolicyClosesOnlyItsBucketUntilItIsMended(t *testing.T) {
	c := newBucket(t)
	c.storeUnchecked("{")
	c = c.rebuilt()
	require.NoError(t, c.ReviewPolicies(t.Context()))
	c.do("GET /box", "").denied()
	c.do("PUT /cup", "").is(200)
	c.do("DELETE /box?policy", "").is(204)
	c.do("GET /box", "").is(200)
}

func TestStoredSettingsThatWouldNowBeRefusedStillWork(t *testing.T) {
	c := newBucket(t)
	c.do("PUT /box/log/small", "x").is(200)
	c.do("PUT /box/log/large", "xxxxx").is(200)
	c.do("PUT /box/k", "x").is(200)
	c.editRecord('b', "box", "Lifecycle",
		`{"Rule":[{"ID":"a","Filter":{"Prefix":"log/","ObjectSizeLessThan":5},`+
			`"Status":"Enabled","Expiration":{"Days":1}}]}`)
	c.editRecord('b', "box", "Encryption", `{"Rule":{"ApplyServerSideEncryptionByDefault":{"SSEAlgorithm":"AES256"}}}`)
	c.editRecord('v', "box\x00k\x00ffffffffffffffff", "Header", `{"x-amz-meta-m":"AQ==","x-amz-meta-n":"MQ=="}`)
	c = c.rebuilt()
	c.expire(2 * day)
	c.do("GET /box", "").has("Key", "k", "log/large")
	c.do("GET /box?lifecycle", "").has("Prefix", "log/").has("ObjectSizeLessThan", "5")
	c.do("GET /box?encryption", "").has("SSEAlgorithm", "AES256")
	c.do("GET /box/k", "").is(200, "x-amz-meta-n: 1", "x-amz-missing-meta: 1").gives("x")
}
