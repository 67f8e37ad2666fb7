package access

import (
	"cmp"
	"math"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// operator is the name of a comparison, such as ForAnyValue:StringNotLikeIfExists.
type operator string

// null tests whether a key is absent.
const null operator = "Null"

func errOperator(op operator) error {
	return malformed("%.60q is not an operator that this server knows.", op)
}

// family is the kind of value that an operator compares.
type family string

const texts, numbers, dates, truths, addresses family = "String", "Numeric", "Date", "Bool", "IpAddress"

// operatorName has AWS's spellings. parse takes some others, which a stored policy may have.
var operatorName = regexp.MustCompile(`^(Null|(ForAllValues:|ForAnyValue:)?(String(Not)?(Equals(IgnoreCase)?|Like)|` +
	`(Numeric|Date)((Not)?Equals|(Less|Greater)Than(Equals)?)|Bool|(Not)?IpAddress)(IfExists)?)$`)

// family also reports whether the operator is spelt as AWS has it.
func (op operator) family() (_ family, exact bool) {
	exact = operatorName.MatchString(string(op))
	for _, f := range []family{texts, numbers, dates, addresses} {
		if strings.Contains(string(op), string(f)) {
			return f, exact
		}
	}
	return truths, exact
}

func (f family) takes(value string) (valid bool) {
	var number float64
	switch f {
	case numbers:
		number, valid = parseNumber(value)
	case dates:
		number, valid = parseDate(value)
	case addresses:
		_, valid = parseNetwork(value)
	case truths:
		valid = strings.EqualFold(value, "true") || strings.EqualFold(value, "false")
	case texts:
		valid = true
	}
	return valid && !math.IsNaN(number) && !math.IsInf(number, 0)
}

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
		"StringEquals":           func(actual, wanted string) bool { return actual == wanted },
		"StringLike":             func(actual, wanted string) bool { return like(wanted, actual) },
		"StringEqualsIgnoreCase": strings.EqualFold, "Bool": strings.EqualFold, "IpAddress": inNetwork,
	}
	for name, signs := range map[string][]int{
		"Equals": {0}, "LessThan": {-1}, "LessThanEquals": {-1, 0}, "GreaterThan": {1}, "GreaterThanEquals": {0, 1},
	} {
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

func (op operator) holds(actual []string, wanted []scalar, user User) bool {
	if op == null {
		absent := strconv.FormatBool(len(actual) == 0)
		return slices.ContainsFunc(wanted, func(w scalar) bool { return strings.EqualFold(string(w), absent) })
	}
	c := op.parse()
	if len(actual) == 0 {
		return c.ifAbsent
	}
	passes := func(a string) bool {
		matches := func(w scalar) bool { return c.matches(a, substitute(string(w), user)) }
		return c.negated != slices.ContainsFunc(wanted, matches)
	}
	if c.every {
		return !slices.ContainsFunc(actual, func(a string) bool { return !passes(a) })
	}
	return slices.ContainsFunc(actual, passes)
}

// confined reports whether a condition ties the statement to some users, or to networks of a modest size.
func (s statement) confined() bool {
	for op, keys := range s.Condition {
		for name, values := range keys {
			wide := slices.ContainsFunc(values, func(v scalar) bool {
				network, isNetwork := parseNetwork(string(v))
				return isNetwork && network.Bits() < network.Addr().BitLen()/4 || strings.Contains(string(v), "$")
			})
			key := keyOf(name)
			byUser := op == "StringEquals" && (key == UserName || key == UserID)
			if !wide && (byUser || op == "IpAddress" && key == SourceIP) {
				return true
			}
		}
	}
	return false
}
