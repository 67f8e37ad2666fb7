package access

import (
	"bytes"
	"encoding/json"
	"errors"
	"slices"
	"strings"

	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
)

const (
	maxPolicyBytes = 20 << 10
	resourcePrefix = "arn:aws:s3:::"
)

// Action is the name of an operation in a policy, without "s3:".
type Action string

// Request is what a policy is asked about.
type Request struct {
	User   User
	Action Action
	// Resource is a bucket, or a bucket and a key with a slash between.
	Resource string
	// Values returns those of a condition's key, which starts in lower case.
	Values func(key string) []string
}

// Effect is what a policy says of a request.
type Effect string

// The effects. Silent is that of a policy of which no statement applies.
const (
	Allow  Effect = "Allow"
	Deny   Effect = "Deny"
	Silent Effect = ""
)

// Policy is a bucket's policy.
type Policy struct {
	Version   string
	ID        string `json:"Id"`
	Statement oneOrMany[statement]
}

type statement struct {
	Sid                     string
	Effect                  Effect
	Principal, NotPrincipal *principals
	Action, NotAction       oneOrMany[string]
	Resource, NotResource   oneOrMany[string]
	Condition               map[operator]map[string]oneOrMany[scalar]
}

// oneOrMany is a list that may be written as its only item.
type oneOrMany[T any] []T

func (l *oneOrMany[T]) UnmarshalJSON(data []byte) error {
	if !bytes.HasPrefix(data, []byte("[")) {
		data = slices.Concat([]byte("["), data, []byte("]"))
	}
	return decodeStrictly(data, (*[]T)(l))
}

func decodeStrictly[T any](data []byte, into *T) error {
	if !json.Valid(data) {
		return errors.New("it is not JSON")
	}
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	return decoder.Decode(into)
}

// scalar is a string, or a number or a truth value as it is written.
type scalar string

func (s *scalar) UnmarshalJSON(data []byte) error {
	if bytes.ContainsAny(data[:1], `"[{`) {
		return json.Unmarshal(data, (*string)(s))
	}
	*s = scalar(data)
	return nil
}

// principals has users' names, or "*".
type principals []User

func (p *principals) UnmarshalJSON(data []byte) error {
	var named struct{ AWS, CanonicalUser oneOrMany[string] }
	if string(data) == `"*"` {
		named.AWS = []string{"*"}
	} else if err := decodeStrictly(data, &named); err != nil {
		return err
	}
	for _, name := range append(named.AWS, named.CanonicalUser...) {
		if arn, found := strings.CutPrefix(name, "arn:aws:iam::"); found {
			account, resource, _ := strings.Cut(arn, ":")
			if name, found = strings.CutPrefix(resource, "user/"); !found && resource == "root" {
				name = account
			} else if !found || name == "*" {
				name = ""
			}
		}
		if name == "" {
			return errors.New("a principal is a user's name, arn:aws:iam::NAME:root or *")
		}
		*p = append(*p, User(name))
	}
	if len(*p) == 0 {
		return errors.New("a principal is empty")
	}
	return nil
}

func (p principals) has(user User) bool { return slices.Contains(p, "*") || slices.Contains(p, user) }

func malformed(format string, args ...any) error {
	return s3error.Bad("MalformedPolicy", format, args...)
}

// ParsePolicy refuses whatever it would not enforce.
func ParsePolicy(text []byte) (*Policy, error) {
	if len(text) > maxPolicyBytes {
		return nil, malformed("A policy has at most %d bytes.", maxPolicyBytes)
	}
	p := new(Policy)
	if err := decodeStrictly(bytes.TrimPrefix(text, []byte("\ufeff")), p); err != nil {
		return nil, malformed("The policy cannot be read: %.200v.", err)
	}
	if len(p.Statement) == 0 || !slices.Contains([]string{"", "2008-10-17", "2012-10-17"}, p.Version) {
		return nil, malformed("A policy needs a statement, and its version is 2012-10-17.")
	}
	for _, s := range p.Statement {
		if err := s.validate(); err != nil {
			return nil, err
		}
	}
	return p, nil
}

func (s statement) validate() error {
	switch {
	case s.Effect != Allow && s.Effect != Deny:
		return malformed("A statement's effect is Allow or Deny.")
	case (s.Principal == nil) == (s.NotPrincipal == nil), (len(s.Action) == 0) == (len(s.NotAction) == 0), (len(s.Resource) == 0) == (len(s.NotResource) == 0):
		return malformed("A statement needs one principal, one action and one resource element.")
	case s.NotPrincipal != nil && s.Effect == Allow:
		return malformed("NotPrincipal goes only with Deny.")
	}
	for _, action := range slices.Concat(s.Action, s.NotAction) {
		if action != "*" && !strings.HasPrefix(strings.ToLower(action), "s3:") {
			return malformed("%.60q is not an action of S3.", action)
		}
	}
	for _, resource := range slices.Concat(s.Resource, s.NotResource) {
		if resource != "*" && !strings.HasPrefix(resource, resourcePrefix) {
			return malformed("%.60q is not a resource of S3.", resource)
		}
		if err := checkVariables(resource); err != nil {
			return err
		}
	}
	for op, keys := range s.Condition {
		for key, values := range keys {
			if err := op.validate(key, values); err != nil {
				return err
			}
		}
	}
	return nil
}

// substitute fills in the variables that stand for the user. No name has a wildcard or a slash.
func substitute(pattern string, user User) string {
	if !strings.Contains(pattern, "${") {
		return pattern
	}
	// For an anonymous user it matches nothing, as no key has a zero byte.
	name := string(user)
	if user == Anonymous {
		name = "\x00"
	}
	return strings.NewReplacer("${aws:username}", name, "${aws:userid}", name).Replace(pattern)
}

func checkVariables(pattern string) error {
	if strings.Contains(substitute(pattern, Anonymous), "${") {
		return s3error.Unsupported("policy variables other than ${aws:username} and ${aws:userid}")
	}
	return nil
}

// Decide returns Deny if any statement does, or else Allow if any does.
func (p *Policy) Decide(r Request) Effect {
	effect := Silent
	for _, s := range p.Statement {
		if effect != Deny && s.applies(r) {
			effect = s.Effect
		}
	}
	return effect
}

func (s statement) applies(r Request) bool {
	// listed also serves an element that lists what is not meant.
	listed := func(meant, excepted []string, matches func(string) bool) bool {
		return slices.ContainsFunc(meant, matches) || len(meant) == 0 && !slices.ContainsFunc(excepted, matches)
	}
	if s.Principal != nil && !s.Principal.has(r.User) || s.NotPrincipal != nil && s.NotPrincipal.has(r.User) ||
		!listed(s.Action, s.NotAction, func(a string) bool { return like(strings.ToLower(a), strings.ToLower("s3:"+string(r.Action))) }) ||
		!listed(s.Resource, s.NotResource, func(a string) bool { return like(substitute(a, r.User), resourcePrefix+r.Resource) }) {
		return false
	}
	for op, keys := range s.Condition {
		for key, values := range keys {
			if !op.holds(r.Values(canonicalKey(key)), values, r.User) {
				return false
			}
		}
	}
	return true
}

// Public reports whether it allows something to everyone, wherever they are.
func (p *Policy) Public() bool {
	return slices.ContainsFunc(p.Statement, func(s statement) bool {
		return s.Effect == Allow && slices.Contains(*s.Principal, "*") && !s.confined()
	})
}

// like matches text with a pattern, in which * stands for any characters and ? for one.
func like(pattern, text string) bool {
	p, t := []rune(pattern), []rune(text)
	// After a mismatch, the last star takes one more character.
	i, j, star, taken := 0, 0, -1, 0
	for j < len(t) {
		switch {
		case i < len(p) && p[i] == '*':
			star, taken, i = i, j, i+1
		case i < len(p) && (p[i] == '?' || p[i] == t[j]):
			i, j = i+1, j+1
		case star < 0:
			return false
		default:
			taken++
			i, j = star+1, taken
		}
	}
	return strings.Trim(string(p[i:]), "*") == ""
}
