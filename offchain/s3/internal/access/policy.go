package access

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
)

const (
	resourcePrefix = "arn:aws:s3:::"
	currentVersion = "2012-10-17"
	byteOrderMark  = "\ufeff"
)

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

	// checked is false for one that was stored before there was a Checker.
	checked bool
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
		given := name
		if arn, found := strings.CutPrefix(name, "arn:aws:iam::"); found {
			account, resource, _ := strings.Cut(arn, ":")
			name, found = strings.CutPrefix(resource, "user/")
			if !found && resource == "root" {
				name = account
			} else if !found || name == "*" {
				name = ""
			}
		}
		if name == "" {
			return fmt.Errorf("the principal %.70q is not a user's name, arn:aws:iam::NAME:root or *", given)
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

// LoadPolicy reads one that was stored, and is told whether a Checker passed it then. It takes all that any release
// has stored, so it must never become stricter.
func LoadPolicy(text string, checked bool) (*Policy, error) {
	p := &Policy{checked: checked}
	if err := decodeStrictly([]byte(strings.TrimPrefix(text, byteOrderMark)), p); err != nil {
		return nil, malformed("The policy cannot be read: %.200v.", err)
	}
	if len(p.Statement) == 0 || !slices.Contains([]string{"", "2008-10-17", currentVersion}, p.Version) {
		return nil, malformed("A policy needs a statement, and its version is %s.", currentVersion)
	}
	for i, s := range p.Statement {
		if err := s.validate(); err != nil {
			return nil, s3error.Within(fmt.Sprintf("Statement[%d]", i+1), err)
		}
	}
	return p, nil
}

// DenyAll stands in for a stored policy that cannot be read.
func DenyAll() *Policy {
	all := []string{"*"}
	return &Policy{Statement: []statement{{Effect: Deny, Principal: &principals{"*"}, Action: all, Resource: all}}}
}

// validate refuses a statement that cannot be evaluated at all.
func (s statement) validate() error {
	switch {
	case s.Effect != Allow && s.Effect != Deny:
		return malformed("A statement's effect is Allow or Deny.")
	case (s.Principal == nil) == (s.NotPrincipal == nil), (len(s.Action) == 0) == (len(s.NotAction) == 0),
		(len(s.Resource) == 0) == (len(s.NotResource) == 0):
		return malformed("A statement needs one principal, one action and one resource element.")
	case s.NotPrincipal != nil && s.Effect == Allow:
		return malformed("NotPrincipal goes only with Deny.")
	}
	for op, keys := range s.Condition {
		if len(keys) > 0 && op != null && op.parse().matches == nil {
			return errOperator(op)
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

// decide returns Deny if any statement does, or else Allow if any does.
func (p *Policy) decide(r Request, arn string) Effect {
	rule := actions[r.Action]
	// Only an unchecked policy has keys that are not known. Each is an x-amz- header, for any action.
	visible := func(key Key) []string {
		if rule.has(key) || !key.in(knownKeys) {
			return r.Values(key)
		}
		return nil
	}
	effect := Silent
	for _, s := range p.Statement {
		if !s.names(r, arn) {
			continue
		}
		holds := s.holds(r.User, visible)
		// An unchecked policy was written when every action had every key. It gets the stricter of the two readings.
		if !p.checked && holds == (s.Effect == Allow) {
			holds = s.holds(r.User, r.Values)
		}
		if holds && s.Effect == Deny {
			return Deny
		}
		if holds {
			effect = Allow
		}
	}
	return effect
}

// listed also serves an element that lists what is not meant.
func listed(meant, excepted []string, matches func(string) bool) bool {
	return slices.ContainsFunc(meant, matches) || len(meant) == 0 && !slices.ContainsFunc(excepted, matches)
}

// names reports whether the statement is about a request's user, action and resource.
func (s statement) names(r Request, arn string) bool {
	return (s.Principal == nil || s.Principal.has(r.User)) && (s.NotPrincipal == nil || !s.NotPrincipal.has(r.User)) &&
		listed(s.Action, s.NotAction, r.Action.matches) &&
		listed(s.Resource, s.NotResource, func(pattern string) bool { return like(substitute(pattern, r.User), arn) })
}

func (s statement) holds(user User, values func(Key) []string) bool {
	for op, keys := range s.Condition {
		for name, wanted := range keys {
			if !op.holds(values(keyOf(name)), wanted, user) {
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
