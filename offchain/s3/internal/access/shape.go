package access

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// shape is what a JSON value of a policy may be. encoding/json alone would take a name in any case, the last of two
// members with one name, and null for anything.
type shape struct {
	// members has an object's by name. The name "" stands for any.
	members map[string]shape
	// scalar allows a string, a number or a truth value, and list a list of one or more of what else is allowed.
	scalar, list bool
}

var policyShape = func() shape {
	one, many := shape{scalar: true}, shape{scalar: true, list: true}
	principal := shape{scalar: true, members: map[string]shape{"AWS": many, "CanonicalUser": many}}
	condition := shape{members: map[string]shape{"": {members: map[string]shape{"": many}}}}
	statement := shape{list: true, members: map[string]shape{
		"Sid": one, "Effect": one, "Principal": principal, "NotPrincipal": principal, "Action": many, "NotAction": many,
		"Resource": many, "NotResource": many, "Condition": condition,
	}}
	return shape{members: map[string]shape{"Version": one, "Id": one, "Statement": statement}}
}()

func checkShape(text string) error {
	return policyShape.check(json.NewDecoder(strings.NewReader(strings.TrimPrefix(text, byteOrderMark))), "Policy")
}

func (s shape) check(d *json.Decoder, place string) error {
	token, err := d.Token()
	_, opens := token.(json.Delim)
	switch {
	case err != nil:
		return errNotJSON(d, place)
	case token == json.Delim('{') && s.members != nil:
		err = s.checkMembers(d, place)
	case token == json.Delim('[') && s.list:
		err = s.checkItems(d, place)
	case opens || token == nil || !s.scalar:
		return malformed("%s has the wrong kind of value.", place)
	default:
		return nil
	}
	if err != nil {
		return err
	}
	if _, err := d.Token(); err != nil {
		return errNotJSON(d, place)
	}
	return nil
}

func errNotJSON(d *json.Decoder, place string) error {
	return malformed("%s is not JSON, after byte %d.", place, d.InputOffset())
}

func (s shape) checkItems(d *json.Decoder, place string) error {
	if !d.More() {
		return malformed("%s is an empty list.", place)
	}
	s.list = false
	for i := 1; d.More(); i++ {
		if err := s.check(d, fmt.Sprintf("%s[%d]", place, i)); err != nil {
			return err
		}
	}
	return nil
}

func (s shape) checkMembers(d *json.Decoder, place string) error {
	seen := map[string]bool{}
	for d.More() {
		token, err := d.Token()
		if err != nil {
			return errNotJSON(d, place)
		}
		name, _ := token.(string)
		member, known := s.members[name]
		if !known {
			member, known = s.members[""]
		}
		switch {
		case !known:
			return malformed("%s has %.60q, which is not one of %s.", place, name,
				strings.Join(slices.Sorted(maps.Keys(s.members)), ", "))
		case seen[name]:
			return malformed("%s has %.60q twice.", place, name)
		}
		seen[name] = true
		if err := member.check(d, fmt.Sprintf("%s.%.60s", place, name)); err != nil {
			return err
		}
	}
	if _, open := s.members[""]; open && s.members[""].scalar && len(seen) == 0 {
		return malformed("%s has no condition key.", place)
	}
	return nil
}
