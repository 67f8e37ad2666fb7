package access_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/versity/versitygw/s3err"

	"github.com/nilchain/nilchain/offchain/s3/internal/access"
)

const allowAll = `"Effect":"Allow","Principal":"*","Action":"s3:*","Resource":"*"`

// with is a statement that allows everything, but for one element.
func with(old, replacement string) string {
	return "{" + strings.Replace(allowAll, old, replacement, 1) + "}"
}

func when(condition string) string { return "{" + allowAll + `,"Condition":` + condition + "}" }

func document(statements string) string {
	return `{"Version":"2012-10-17","Statement":` + statements + "}"
}

var checker = access.Checker{Bucket: "box", Exists: func(user access.User) bool { return user == "alice" || user == "bob" }}

var values = map[access.Key][]string{
	access.SourceIP: {"10.1.2.3"}, access.LockDays: {"10"}, access.CurrentTime: {"2030-01-01T00:00:00Z"},
	access.RequestTagKeys: {"a", "b"}, access.RequestTag + "Case": {"v"},
}

func effectOf(policy *access.Policy) access.Effect {
	return access.Bucket{Name: "box", Policy: policy}.Effect(access.Request{
		User: "alice", Action: access.PutObject, Key: "alice/k", Values: func(key access.Key) []string { return values[key] },
	})
}

func TestDecisions(t *testing.T) {
	for want, statements := range map[access.Effect][]string{
		access.Allow: {
			with(`"*"`, `{"AWS":["bob","arn:aws:iam::alice:root"]}`), with(`"s3:*"`, `"s3:put*"`), with(`"Action":"s3:*"`, `"NotAction":"s3:Get*"`),
			with(`"Resource":"*"`, `"Resource":"arn:aws:s3:::b?x/${aws:username}/*"`),
			when(`{"IpAddress":{"aws:SourceIp":"10.0.0.0/8"}}`), when(`{"NumericLessThanEquals":{"s3:object-lock-remaining-retention-days":10}}`), when(`{"DateGreaterThan":{"aws:CurrentTime":"2029-12-31"}}`),
			when(`{"StringNotEquals":{"s3:prefix":"a"}}`), when(`{"StringEqualsIfExists":{"s3:prefix":"a"}}`), when(`{"Null":{"s3:prefix":true}}`),
			when(`{"ForAnyValue:StringEquals":{"s3:RequestObjectTagKeys":"a"}}`), when(`{"StringEquals":{"s3:RequestObjectTag/Case":"v"}}`),
		},
		access.Silent: {
			with(`"*"`, `{"AWS":"bob"}`), with(`"s3:*"`, `"s3:PutObjectAcl"`), with(`"Resource":"*"`, `"Resource":"arn:aws:s3:::box"`),
			with(`"Resource":"*"`, `"NotResource":"arn:aws:s3:::box/*"`), with(`"Allow","Principal":"*"`, `"Deny","NotPrincipal":{"AWS":"alice"}`),
			when(`{"NotIpAddress":{"aws:SourceIp":["192.0.2.1","10.0.0.0/8"]}}`), when(`{"NumericLessThan":{"s3:object-lock-remaining-retention-days":"10"}}`), when(`{"StringEquals":{"s3:prefix":"a"}}`),
			when(`{"ForAllValues:StringEquals":{"s3:RequestObjectTagKeys":"a"}}`), when(`{"StringEquals":{"s3:RequestObjectTag/case":"v"}}`),
		},
		access.Deny: {"[" + with("Allow", "Deny") + "," + with("", "") + "]", "[" + with("", "") + "," + with("Allow", "Deny") + "]"},
	} {
		for _, s := range statements {
			policy, err := checker.Check(document(s))
			require.NoError(t, err, s)
			require.Equal(t, want, effectOf(policy), s)
		}
	}
}

func TestWhatWouldNotBeEnforcedIsRefusedWithItsPlace(t *testing.T) {
	resource := func(arn string) string { return with(`"Resource":"*"`, `"Resource":"`+arn+`"`) }
	only := func(action, statement string) string { return strings.Replace(statement, "s3:*", action, 1) }
	for s, fault := range map[string]string{
		"null": "Statement[2] has the wrong kind", "{": "is not JSON",
		with("Allow", "allow"):                                           "effect is Allow or Deny",
		with("Effect", "effect"):                                         `Statement[2] has "effect"`,
		with(`"Allow"`, `"Deny","Effect":"Allow"`):                       `has "Effect" twice`,
		with(`"Principal":"*",`, ""):                                     "needs one principal",
		with("Principal", "NotPrincipal"):                                "only with Deny",
		with(`"*"`, `{"Service":"x"}`):                                   `Statement[2].Principal has "Service"`,
		with(`"*"`, `{"AWS":["bob","alcie"]}`):                           `"alcie" is not a user`,
		with(`"s3:*"`, `"s3:*","NotAction":[]`):                          "Statement[2].NotAction is an empty list",
		with("Action", "NotAction"):                                      "leaves out every action",
		with("s3:*", "ec2:*"):                                            "is not an action",
		with("s3:*", "s3:DeleteObjcet"):                                  `Statement[2]: "s3:DeleteObjcet" is not an action`,
		with("s3:*", "s3:Dlete*"):                                        "is not an action",
		resource("box"):                                                  "is not arn:aws:s3:::box",
		resource("arn:aws:s3:::cup/*"):                                   "is not arn:aws:s3:::box",
		resource("arn:aws:s3:::box/"):                                    "is not arn:aws:s3:::box",
		resource("arn:aws:s3:::box/${aws:other}"):                        "policy variables",
		only("s3:DeleteObject", resource("arn:aws:s3:::box")):            "is on the object",
		only("s3:GetObject", when(`{"StringLike":{"s3:prefix":"a"}}`)):   "None of the statement's actions",
		when(`{"Resembles":{"s3:prefix":"a"}}`):                          "not an operator",
		when(`{"NotStringEquals":{"s3:prefix":"a"}}`):                    "not an operator",
		when(`{"StringEquals":{}}`):                                      "has no condition key",
		when(`{"Null":{"s3:prefix":true},"Null":{"s3:delimiter":true}}`): `has "Null" twice`,
		when(`{"StringEquals":{"s3:prefix":null}}`):                      "Condition.StringEquals.s3:prefix has the wrong kind",
		when(`{"StringEquals":{"aws:SourceVpc":"a"}}`):                   "condition key aws:SourceVpc",
		when(`{"StringEquals":{"s3:x-amz-alc":"a"}}`):                    "condition key s3:x-amz-alc",
		when(`{"StringEquals":{"s3:ExistingObjectTag/":"a"}}`):           "needs a tag's name",
		when(`{"StringEquals":{"aws:SourceIp":"10.0.0.0/8"}}`):           "cannot compare",
		when(`{"IpAddress":{"aws:SourceIp":"here"}}`):                    "is no value",
		when(`{"Bool":{"aws:SecureTransport":"flase"}}`):                 "is no value",
		when(`{"Null":{"s3:prefix":"yes"}}`):                             "is no value",
		when(`{"NumericLessThan":{"s3:max-keys":"NaN"}}`):                "is no value",
		with("s3:*", "s3:"+strings.Repeat("*", 20<<10)):                  "at most 20480 bytes",
	} {
		_, err := checker.Check(document("[" + with("", "") + "," + s + "]"))
		known, ok := errors.AsType[s3err.S3Error](err)
		require.True(t, ok, s)
		require.Contains(t, known.BaseError().Description, fault, s)
	}
	_, err := checker.Check(`{"Statement":` + resource("arn:aws:s3:::box/${aws:username}") + "}")
	require.ErrorContains(t, err, "needs the Version 2012-10-17")
	_, err = checker.Check(document(with("s3:*", "s3:PutBucketWebsite")))
	require.NoError(t, err)
}

func TestPublic(t *testing.T) {
	for s, public := range map[string]bool{
		with("", ""): true, when(`{"IpAddress":{"aws:SourceIp":"0.0.0.0/1"}}`): true, when(`{"StringLike":{"aws:Referer":"a"}}`): true,
		with(`"*"`, `{"AWS":"bob"}`): false, with("Allow", "Deny"): false, when(`{"IpAddress":{"aws:SourceIp":"10.0.0.0/16"}}`): false,
	} {
		policy, err := checker.Check(document(s))
		require.NoError(t, err)
		require.Equal(t, public, policy.Public(), s)
	}
}

func FuzzPolicy(f *testing.F) {
	f.Add(document(when(`{"StringLike":{"s3:RequestObjectTagKeys":["a*"]}}`)))
	f.Fuzz(func(t *testing.T, text string) {
		if policy, err := checker.Check(text); err == nil {
			require.Contains(t, []access.Effect{access.Allow, access.Deny, access.Silent}, effectOf(policy))
			policy.Public()
		}
	})
}
