package signature

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"maps"
	"net/mail"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/versity/versitygw/s3err"

	"github.com/nilchain/nilchain/offchain/s3/internal/s3error"
	"github.com/nilchain/nilchain/offchain/s3/internal/s3request"
)

const (
	dayLayout, timeLayout = "20060102", "20060102T150405Z"
	// maxLife is that of a presigned URL.
	maxLife = 7 * 24 * time.Hour
)

// malformedCodes has the code for a signature that cannot be read.
var malformedCodes = map[Place]string{
	InHeader: "AuthorizationHeaderMalformed", InQuery: "AuthorizationQueryParametersError", InForm: "InvalidArgument",
}

// claim is what a request says of its signature of version 4.
type claim struct {
	place                          Place
	credential, headers, signature string
	time                           time.Time
	// payloads has what may have been signed in place of the body.
	payloads []string
}

func (v Verifier) headerV4(h *s3request.Head, components string) (Signature, error) {
	given, list := map[string]string{}, strings.Split(components, ",")
	for _, component := range list {
		name, value, _ := strings.Cut(strings.TrimSpace(component), "=")
		given[name] = value
	}
	c := claim{
		place: InHeader, credential: given["Credential"], headers: given["SignedHeaders"],
		signature: given["Signature"], payloads: h.Header.Values(payloadHeader),
	}
	if len(list) != 3 || c.credential == "" || c.headers == "" || c.signature == "" {
		return Signature{}, s3error.Bad(malformedCodes[InHeader],
			"The Authorization header needs one each of Credential, SignedHeaders and Signature.")
	}
	date, _ := dateOf(h)
	var err error
	if c.time, err = time.Parse(timeLayout, date); err != nil {
		c.time, err = mail.ParseDate(date)
	}
	if err != nil {
		return Signature{}, errNoDate
	}
	if err := v.checkSkew(c.time); err != nil {
		return Signature{}, err
	}
	if h.Header.Get(payloadHeader) == "" {
		return Signature{}, s3error.Request("A signature in a header needs the header x-amz-content-sha256.")
	}
	return v.matchV4(h, c)
}

// dateOf returns the date of a request that is signed in a header, and whether that is from x-amz-date.
func dateOf(h *s3request.Head) (date string, amazons bool) {
	if date := h.Header.Get("X-Amz-Date"); date != "" {
		return date, true
	}
	return h.Header.Get("Date"), false
}

func (v Verifier) queryV4(h *s3request.Head) (Signature, error) {
	query, code := h.Query, malformedCodes[InQuery]
	at, timeErr := time.Parse(timeLayout, query.Get("X-Amz-Date"))
	seconds, lifeErr := strconv.ParseUint(query.Get("X-Amz-Expires"), 10, 31)
	life := time.Duration(seconds) * time.Second
	c := claim{
		place: InQuery, credential: query.Get("X-Amz-Credential"), headers: query.Get("X-Amz-SignedHeaders"),
		signature: query.Get("X-Amz-Signature"), time: at,
		payloads: slices.Compact(append([]string{unsignedPayload}, h.Header.Values(payloadHeader)...)),
	}
	switch {
	case Version(query.Get("X-Amz-Algorithm")) != V4:
		return Signature{}, s3error.Bad(code, "X-Amz-Algorithm must be %s.", V4)
	case c.headers == "" || c.signature == "" || timeErr != nil:
		return Signature{}, s3error.Bad(code,
			"A presigned URL needs X-Amz-SignedHeaders, X-Amz-Signature, and an X-Amz-Date like %s.", timeLayout)
	case lifeErr != nil || life > maxLife:
		return Signature{}, s3error.Bad(code, "X-Amz-Expires must be from 0 to %.0f seconds.", maxLife.Seconds())
	case at.After(v.Now.Add(maxSkew)):
		return Signature{}, errEarly
	case v.Now.After(at.Add(life)):
		return Signature{}, errExpired
	}
	return v.matchV4(h, c)
}

// formV4 leaves the end of the form's life to its policy.
func (v Verifier) formV4(fields map[string]string) (Signature, error) {
	s, err := parseScope(fields["x-amz-credential"], InForm)
	if err != nil {
		return Signature{}, err
	}
	key, err := v.keyOf(s)
	if err != nil {
		return Signature{}, err
	}
	if !equal(fields["x-amz-signature"], hex.EncodeToString(mac(sha256.New, key, fields["policy"]))) {
		return Signature{}, errMismatch
	}
	at := s.day
	if date, given := fields["x-amz-date"]; given {
		if at, err = time.Parse(timeLayout, date); err != nil {
			return Signature{}, s3error.Argument("The field x-amz-date must look like %s.", timeLayout)
		}
	}
	if latest := v.Now.Add(maxSkew); at.After(latest) || s.day.After(latest) {
		return Signature{}, errEarly
	}
	return Signature{AccessKey: s.accessKey, Version: V4, Place: InForm, Time: at}, nil
}

// scope is a parsed credential. It may name any region.
type scope struct {
	accessKey string
	day       time.Time
	// text is all that follows the access key.
	text string
}

func parseScope(credential string, place Place) (scope, error) {
	accessKey, text, _ := strings.Cut(credential, "/")
	steps := strings.Split(text, "/")
	day, err := time.Parse(dayLayout, steps[0])
	if err != nil || len(steps) != 4 || steps[2] != "s3" || steps[3] != "aws4_request" {
		return scope{}, s3error.Bad(malformedCodes[place],
			"The credential must look like ACCESS_KEY/%s/REGION/s3/aws4_request.", dayLayout)
	}
	return scope{accessKey, day, text}, nil
}

func (v Verifier) keyOf(s scope) ([]byte, error) {
	secret, err := v.secretOf(s.accessKey)
	if err != nil {
		return nil, err
	}
	key := []byte("AWS4" + secret)
	for step := range strings.SplitSeq(s.text, "/") {
		key = mac(sha256.New, key, step)
	}
	return key, nil
}

func (v Verifier) matchV4(h *s3request.Head, c claim) (Signature, error) {
	s, err := parseScope(c.credential, c.place)
	if err != nil {
		return Signature{}, err
	}
	stamp := c.time.UTC().Format(timeLayout)
	if !strings.HasPrefix(stamp, s.day.Format(dayLayout)) {
		return Signature{}, s3error.Bad(malformedCodes[c.place], "The credential's day is not the request's.")
	}
	key, err := v.keyOf(s)
	if err != nil {
		return Signature{}, err
	}
	if err := checkCovered(h, c); err != nil {
		return Signature{}, err
	}
	signer, texts := &chain{key: key, context: stamp + "\n" + s.text, last: c.signature}, canonicalRequests(h, c)
	for _, text := range texts {
		if !equal(c.signature, signer.sign(string(V4), hexSum(text))) {
			continue
		}
		signature := Signature{AccessKey: s.accessKey, Version: V4, Place: c.place, Time: c.time}
		if c.place == InHeader {
			signature.seed = signer
		}
		return signature, nil
	}
	// With these texts a user can find what a proxy has changed.
	signed := signer.textOf(string(V4), hexSum(texts[0]))
	return Signature{}, s3err.GetSignatureDoesNotMatchErr(s.accessKey, signed, c.signature,
		fmt.Sprintf("% x", signed), texts[0], fmt.Sprintf("% x", texts[0]))
}

// checkCovered refuses a request whose host, or any of whose x-amz- headers, the signature leaves out.
func checkCovered(h *s3request.Head, c claim) error {
	covered := map[string]bool{strings.ToLower(payloadHeader): c.place == InHeader}
	for name := range strings.SplitSeq(strings.ToLower(c.headers), ";") {
		covered[name] = true
	}
	if !covered["host"] {
		return s3error.Denied("The signature must cover the header host.")
	}
	for name := range h.Query {
		covered[strings.ToLower(name)] = true
	}
	for name := range h.Header {
		if s3request.IsAmazons(name) && !covered[strings.ToLower(name)] {
			return s3error.Denied("The signature does not cover the header %.60s.", strings.ToLower(name))
		}
	}
	return nil
}

// canonicalRequests has the texts whose signature allows the request, with the usual one first.
func canonicalRequests(h *s3request.Head, c claim) (texts []string) {
	query := canonicalQuery(h)
	for _, host := range spellingsOfHost(h.Host) {
		headers := canonicalHeaders(h, c.headers, host)
		for _, path := range spellingsOfPath(h) {
			for _, payload := range c.payloads {
				texts = append(texts, strings.Join([]string{h.Method, path, query, headers, c.headers, payload}, "\n"))
			}
		}
	}
	return texts
}

// spellingsOfHost allows for a proxy that has lowered the case, or has added or dropped a default port.
func spellingsOfHost(host string) []string {
	lower := strings.ToLower(host)
	bare := strings.TrimSuffix(strings.TrimSuffix(lower, ":443"), ":80")
	if strings.LastIndex(bare, ":") > strings.LastIndex(bare, "]") {
		return slices.Compact([]string{host, lower})
	}
	return slices.Compact([]string{host, bare, bare + ":443", bare + ":80"})
}

func canonicalQuery(h *s3request.Head) string {
	escaped := map[string][]string{}
	for name, values := range h.Query {
		for _, value := range values {
			escaped[escape(name)] = append(escaped[escape(name)], escape(value))
		}
	}
	delete(escaped, "X-Amz-Signature")
	var pairs []string
	for _, name := range slices.Sorted(maps.Keys(escaped)) {
		for _, value := range slices.Sorted(slices.Values(escaped[name])) {
			pairs = append(pairs, name+"="+value)
		}
	}
	return strings.Join(pairs, "&")
}

// canonicalHeaders keeps the order of the list, which libcloud does not sort as AWS's SDKs do.
func canonicalHeaders(h *s3request.Head, list, host string) string {
	var text strings.Builder
	seen := map[string]bool{}
	for name := range strings.SplitSeq(strings.ToLower(list), ";") {
		// Otherwise a short request could make a very long text.
		if seen[name] {
			continue
		}
		seen[name] = true
		value := h.Header.Get(name)
		// The last three describe one connection, so a proxy or the server may have taken them away.
		switch {
		case name == "host":
			value = host
		case value != "":
		case name == "content-length" && h.Length >= 0:
			value = strconv.FormatInt(h.Length, 10)
		case name == "transfer-encoding":
			value = "chunked"
		case name == "expect":
			value = "100-continue"
		}
		words := strings.FieldsFunc(value, func(r rune) bool { return r == ' ' })
		text.WriteString(name + ":" + strings.Join(words, " ") + "\n")
	}
	return text.String()
}

func hexSum(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:])
}

// chain makes the signatures of one request: that of its head, and then each from the last.
type chain struct {
	key []byte
	// context is the time and the scope.
	context string
	last    string
}

func (c *chain) textOf(algorithm string, lines ...string) string {
	return algorithm + "\n" + c.context + "\n" + strings.Join(lines, "\n")
}

func (c *chain) sign(algorithm string, lines ...string) string {
	return hex.EncodeToString(mac(sha256.New, c.key, c.textOf(algorithm, lines...)))
}

// follow checks the signature of the body's next piece, given as its digests.
func (c *chain) follow(claimed, kind string, digests ...string) error {
	c.last = c.sign(string(V4)+"-"+kind, append([]string{c.last}, digests...)...)
	if !equal(claimed, c.last) {
		return errMismatch
	}
	return nil
}
