package access_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
)

const allowAll = `"Effect":"Allow","Principal":"*","Action":"s3:*","Resource":"*"`

// with is a statement that allows everything, but for one element.
func with(old, replacement string) string {
	return "{" + strings.Replace(allowAll, old, replacement, 1) + "}"
}

func when(condition string) string { return "{" + allowAll + `,"Condition":` + condition + "}" }

func document(statements string) []byte { return fmt.Appendf(nil, `{"Statement":%s}`, statements) }

var request = access.Request{User: "alice", Action: "GetObject", Resource: "box/alice/k", Values: func(key string) []string {
	return map[string][]string{
		"aws:sourceip": {"10.1.2.3"}, "s3:max-keys": {"10"}, "aws:currenttime": {"2030-01-01T00:00:00Z"}, "s3:requestobjecttagkeys": {"a", "b"}, "s3:existingobjecttag/Case": {"v"},
	}[key]
}}

func TestDecisions(t *testing.T) {
	for want, statements := range map[access.Effect][]string{
		access.Allow: {
			with(`"*"`, `{"AWS":["bob","arn:aws:iam::alice:root"]}`), with(`"s3:*"`, `"s3:get*"`), with(`"Action":"s3:*"`, `"NotAction":"s3:Put*"`),
			with(`"Resource":"*"`, `"Resource":"arn:aws:s3:::b?x/${aws:username}/*"`),
			when(`{"IpAddress":{"aws:SourceIp":"10.0.0.0/8"}}`), when(`{"NumericLessThanEquals":{"s3:max-keys":10}}`), when(`{"DateGreaterThan":{"aws:CurrentTime":"2029-12-31"}}`),
			when(`{"StringNotEquals":{"s3:prefix":"a"}}`), when(`{"StringEqualsIfExists":{"s3:prefix":"a"}}`), when(`{"Null":{"s3:prefix":true}}`),
			when(`{"ForAnyValue:StringEquals":{"s3:RequestObjectTagKeys":"a"}}`), when(`{"StringEquals":{"s3:ExistingObjectTag/Case":"v"}}`),
		},
		access.Silent: {
			with(`"*"`, `{"AWS":"bob"}`), with(`"s3:*"`, `"s3:GetObjectAcl"`), with(`"Resource":"*"`, `"Resource":"arn:aws:s3:::box"`),
			with(`"Resource":"*"`, `"NotResource":"arn:aws:s3:::box/*"`), with(`"Allow","Principal":"*"`, `"Deny","NotPrincipal":{"AWS":"alice"}`),
			when(`{"NotIpAddress":{"aws:SourceIp":["192.0.2.1","10.0.0.0/8"]}}`), when(`{"NumericLessThan":{"s3:max-keys":"10"}}`), when(`{"StringEquals":{"s3:prefix":"a"}}`),
			when(`{"ForAllValues:StringEquals":{"s3:RequestObjectTagKeys":"a"}}`), when(`{"StringEquals":{"s3:ExistingObjectTag/case":"v"}}`),
		},
		access.Deny: {"[" + with("Allow", "Deny") + "," + with("", "") + "]", "[" + with("", "") + "," + with("Allow", "Deny") + "]"},
	} {
		for _, s := range statements {
			policy, err := access.ParsePolicy(document(s))
			require.NoError(t, err, s)
			require.Equal(t, want, policy.Decide(request), s)
		}
	}
}

func TestWhatWouldNotBeEnforcedIsRefused(t *testing.T) {
	for _, s := range []string{
		"[]", "null", with("Allow", "allow"), with(`"Principal":"*",`, ""), with(`"*"`, `{"Service":"x"}`), with("Principal", "NotPrincipal"), with("s3:*", "ec2:*"),
		with(`"Resource":"*"`, `"Resource":"box"`), with(`"Resource":"*"`, `"Resource":"arn:aws:s3:::${aws:other}"`), with("Action", "Actions"),
		when(`{"Resembles":{"s3:prefix":"a"}}`), when(`{"StringEquals":{"aws:SourceVpc":"a"}}`), when(`{"IpAddress":{"aws:SourceIp":"here"}}`),
		with("s3:*", "s3:"+strings.Repeat("a", 20<<10)),
	} {
		_, err := access.ParsePolicy(document(s))
		require.Error(t, err, s)
	}
}

func TestPublic(t *testing.T) {
	for s, public := range map[string]bool{
		with("", ""): true, when(`{"IpAddress":{"aws:SourceIp":"0.0.0.0/1"}}`): true, when(`{"StringLike":{"aws:Referer":"a"}}`): true,
		with(`"*"`, `{"AWS":"bob"}`): false, with("Allow", "Deny"): false, when(`{"IpAddress":{"aws:SourceIp":"10.0.0.0/16"}}`): false,
	} {
		policy, err := access.ParsePolicy(document(s))
		require.NoError(t, err)
		require.Equal(t, public, policy.Public(), s)
	}
}

func FuzzPolicy(f *testing.F) {
	f.Add(document(when(`{"StringLike":{"s3:max-keys":["1*"]}}`)))
	f.Fuzz(func(t *testing.T, text []byte) {
		if policy, err := access.ParsePolicy(text); err == nil {
			require.Contains(t, []access.Effect{access.Allow, access.Deny, access.Silent}, policy.Decide(request))
			policy.Public()
		}
	})
}
