package access

import (
	"cmp"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
)

// The keys of conditions that end in a tag's name, or in a header's.
const (
	ExistingTagKey = "s3:existingobjecttag/"
	RequestTagKey  = "s3:requestobjecttag/"
	HeaderKey      = "s3:x-amz-"
)

// plainKeys has the other keys that a Request has to know.
var plainKeys = []string{
	"aws:currenttime", "aws:epochtime", "aws:referer", "aws:securetransport", "aws:sourceip", "aws:useragent", "aws:userid", "aws:username",
	"s3:delimiter", "s3:max-keys", "s3:prefix", "s3:versionid", "s3:requestobjecttagkeys", "s3:if-match", "s3:if-none-match",
}

// canonicalKey keeps the case of a tag's name.
func canonicalKey(key string) string {
	kind, tag, found := strings.Cut(key, "/")
	if !found {
		return strings.ToLower(key)
	}
	return strings.ToLower(kind) + "/" + tag
}

// operator is the name of a comparison, such as ForAnyValue:StringNotLikeIfExists.
type operator string

// comparison is a parsed operator.
type comparison struct {
	matches func(actual, wanted string) bool
	// negated inverts the match of each actual value, and every demands it of all of them.
	negated, every bool
	// ifAbsent is the result for a key that has no value.
	ifAbsent bool
}

func ordered[T cmp.Ordered](parse func(string) (T, bool), signs ...int) func(actual, wanted string) bool {
	return func(actual, wanted string) bool {
		a, okA := parse(actual)
		w, okW := parse(wanted)
		return okA && okW && slices.Contains(signs, cmp.Compare(a, w))
	}
}

func parseNumber(text string) (float64, bool) {
	n, err := strconv.ParseFloat(text, 64)
	return n, err == nil
}

func parseDate(text string) (float64, bool) {
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		if t, err := time.Parse(layout, text); err == nil {
			return float64(t.Unix()), true
		}
	}
	return parseNumber(text)
}

func parseNetwork(text string) (netip.Prefix, bool) {
	if address, err := netip.ParseAddr(text); err == nil {
		return netip.PrefixFrom(address, address.BitLen()), true
	}
	network, err := netip.ParsePrefix(text)
	return network, err == nil
}

func inNetwork(actual, wanted string) bool {
	address, err := netip.ParseAddr(actual)
	network, valid := parseNetwork(wanted)
	return err == nil && valid && network.Contains(address.Unmap())
}

var matchers = func() map[string]func(actual, wanted string) bool {
	m := map[string]func(actual, wanted string) bool{
		"StringEquals": func(actual, wanted string) bool { return actual == wanted }, "StringEqualsIgnoreCase": strings.EqualFold,
		"StringLike": func(actual, wanted string) bool { return like(wanted, actual) }, "Bool": strings.EqualFold, "IpAddress": inNetwork,
	}
	for name, signs := range map[string][]int{"Equals": {0}, "LessThan": {-1}, "LessThanEquals": {-1, 0}, "GreaterThan": {1}, "GreaterThanEquals": {0, 1}} {
		m["Numeric"+name], m["Date"+name] = ordered(parseNumber, signs...), ordered(parseDate, signs...)
	}
	return m
}()

func (op operator) parse() (c comparison) {
	name, forAll := strings.CutPrefix(string(op), "ForAllValues:")
	name, forAny := strings.CutPrefix(name, "ForAnyValue:")
	name, ifExists := strings.CutSuffix(name, "IfExists")
	c.matches, c.negated = matchers[strings.Replace(name, "Not", "", 1)], strings.Contains(name, "Not")
	c.every = forAll || c.negated && !forAny
	c.ifAbsent = ifExists || c.every
	return c
}

func (op operator) validate(key string, values []scalar) error {
	if op != "Null" && op.parse().matches == nil {
		return malformed("%.60q is not an operator that this server knows.", op)
	}
	key = canonicalKey(key)
	if !slices.Contains(plainKeys, key) && !slices.ContainsFunc([]string{ExistingTagKey, RequestTagKey, HeaderKey}, func(p string) bool { return strings.HasPrefix(key, p) }) {
		return s3error.Unsupported("the condition key " + key)
	}
	for _, value := range values {
		valid := true
		switch name := string(op); {
		case strings.Contains(name, "IpAddress"):
			_, valid = parseNetwork(string(value))
		case strings.Contains(name, "Numeric"):
			_, valid = parseNumber(string(value))
		case strings.Contains(name, "Date"):
			_, valid = parseDate(string(value))
		}
		if !valid {
			return malformed("%.60q is no value for %s.", value, op)
		}
		if err := checkVariables(string(value)); err != nil {
			return err
		}
	}
	return nil
}

func (op operator) holds(actual []string, wanted []scalar, user User) bool {
	if op == "Null" {
		return slices.ContainsFunc(wanted, func(w scalar) bool { return strings.EqualFold(string(w), strconv.FormatBool(len(actual) == 0)) })
	}
	c := op.parse()
	if len(actual) == 0 {
		return c.ifAbsent
	}
	passes := func(a string) bool {
		return c.negated != slices.ContainsFunc(wanted, func(w scalar) bool { return c.matches(a, substitute(string(w), user)) })
	}
	if c.every {
		return !slices.ContainsFunc(actual, func(a string) bool { return !passes(a) })
	}
	return slices.ContainsFunc(actual, passes)
}

// confined reports whether a condition ties the statement to some users, or to networks of a modest size.
func (s statement) confined() bool {
	for op, keys := range s.Condition {
		for key, values := range keys {
			wide := slices.ContainsFunc(values, func(v scalar) bool {
				network, isNetwork := parseNetwork(string(v))
				return isNetwork && network.Bits() < network.Addr().BitLen()/4 || strings.Contains(string(v), "$")
			})
			if key = canonicalKey(key); !wide && (op == "IpAddress" && key == "aws:sourceip" || op == "StringEquals" && (key == "aws:username" || key == "aws:userid")) {
				return true
			}
		}
	}
	return false
}
