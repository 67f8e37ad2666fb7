package access

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
)

const maxPolicyBytes = 20 << 10

// Checker refuses whatever part of a bucket's new policy could not do what it seems to say.
type Checker struct {
	Bucket string
	// Exists reports whether there is such a user.
	Exists func(User) bool
}

// Check returns the policy, or else an error that gives the place of its first fault.
func (c Checker) Check(text string) (*Policy, error) {
	if len(text) > maxPolicyBytes || !utf8.ValidString(text) {
		return nil, malformed("A policy is UTF-8 text of at most %d bytes.", maxPolicyBytes)
	}
	if err := checkShape(text); err != nil {
		return nil, err
	}
	p, err := LoadPolicy(text, true)
	if err != nil {
		return nil, err
	}
	for i, s := range p.Statement {
		if err := c.checkStatement(s, p.Version); err != nil {
			return nil, s3error.Within(fmt.Sprintf("Statement[%d]", i+1), err)
		}
	}
	return p, nil
}

func (c Checker) checkStatement(s statement, version string) error {
	for _, user := range *cmp.Or(s.Principal, s.NotPrincipal) {
		if user != "*" && !c.Exists(user) {
			return malformed("The principal %.70q is not a user.", user)
		}
	}
	reached := map[resource]bool{onBucket: s.NotResource != nil, onObject: s.NotResource != nil}
	for _, pattern := range slices.Concat(s.Resource, s.NotResource) {
		if err := checkVariables(pattern, version); err != nil {
			return err
		}
		bucket, objects := c.reach(pattern)
		if !bucket && !objects {
			return malformed("The resource %.200q is not %s%s or an object in it.", pattern, resourcePrefix, c.Bucket)
		}
		reached[onBucket], reached[onObject] = reached[onBucket] || bucket, reached[onObject] || objects
	}
	rules, err := s.rules(reached)
	if err != nil {
		return err
	}
	for _, op := range slices.Sorted(maps.Keys(s.Condition)) {
		for _, name := range slices.Sorted(maps.Keys(s.Condition[op])) {
			if err := checkCondition(op, name, s.Condition[op][name], rules, version); err != nil {
				return err
			}
		}
	}
	return nil
}

// reach reports whether a resource's pattern is meant for the bucket, and whether for objects in it.
func (c Checker) reach(pattern string) (bucket, objects bool) {
	if pattern == "*" {
		return true, true
	}
	path, isS3 := strings.CutPrefix(substitute(pattern, "*"), resourcePrefix)
	name, key, hasKey := strings.Cut(path, "/")
	if !isS3 || !like(name, c.Bucket) {
		return false, false
	}
	return !hasKey, key != "" || !hasKey && strings.HasSuffix(name, "*")
}

// rules returns those of the statement's actions that are on a resource that it reaches.
func (s statement) rules(reached map[resource]bool) (rules []rule, _ error) {
	for _, pattern := range slices.Concat(s.Action, s.NotAction) {
		var on resource
		for action, rule := range nameable {
			if !reached[on] && action.matches(pattern) {
				on = rule.on
			}
		}
		switch {
		case on == "":
			return nil, malformed("%.60q is not an action on a bucket or an object.", pattern)
		case !reached[on] && s.Action != nil:
			return nil, malformed("The action %.60q is on the %s, and no resource of the statement is.", pattern, on)
		}
	}
	for action, rule := range nameable {
		if reached[rule.on] && listed(s.Action, s.NotAction, action.matches) {
			rules = append(rules, rule)
		}
	}
	if rules == nil {
		return nil, malformed("The statement leaves out every action.")
	}
	return rules, nil
}

func checkCondition(op operator, name string, values []scalar, rules []rule, version string) error {
	key := keyOf(name)
	kind, tag := key.Split()
	family, exact := op.family()
	families, typed := keyFamilies[key]
	switch {
	case !exact:
		return errOperator(op)
	case !key.in(knownKeys):
		return s3error.Unsupported("the condition key " + name)
	case tag == "" && (kind == ExistingTag || kind == RequestTag):
		return malformed("The condition key %s needs a tag's name after the slash.", name)
	case !slices.ContainsFunc(rules, func(r rule) bool { return r.has(key) }):
		return malformed("None of the statement's actions has the condition key %.200s.", name)
	case op != null && tag == "" && (typed && !slices.Contains(families, family) || !typed && family != texts):
		return malformed("%s cannot compare the condition key %s.", op, name)
	}
	for _, value := range values {
		if !family.takes(string(value)) {
			return malformed("%.60q is no value for %s.", value, op)
		}
		if err := checkVariables(string(value), version); err != nil {
			return err
		}
	}
	return nil
}

func checkVariables(pattern, version string) error {
	switch {
	case strings.Contains(substitute(pattern, Anonymous), "${"):
		return s3error.Unsupported("policy variables other than ${aws:username} and ${aws:userid}")
	case strings.Contains(pattern, "${") && version != currentVersion:
		// AWS would take it for plain text.
		return malformed("A policy with variables needs the Version %s.", currentVersion)
	}
	return nil
}
