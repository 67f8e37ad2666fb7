package httpapi

import (
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"net/http"
	"strings"
)

// MinTokenBytes is the length of the shortest access token.
const MinTokenBytes = 16

// IsTokenText reports whether text can travel as a bearer token.
func IsTokenText(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' })
}

// CheckToken refuses a token that is easy to guess or cannot be sent. The error does not quote it.
func CheckToken(token string) error {
	if len(token) < MinTokenBytes || !IsTokenText(token) {
		return fmt.Errorf("a token must have at least %d printable ASCII characters and no spaces", MinTokenBytes)
	}
	return nil
}

// Authorise refuses a request that does not carry the token.
func Authorise(r *http.Request, token string) error {
	scheme, text, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	// Comparing hashes hides the token's length too.
	shown, wanted := sha256.Sum256([]byte(strings.TrimSpace(text))), sha256.Sum256([]byte(token))
	if !strings.EqualFold(scheme, "Bearer") || subtle.ConstantTimeCompare(shown[:], wanted[:]) != 1 {
		return Refuse(http.StatusUnauthorized,
			`the access token is missing or wrong; send it as "Authorization: Bearer TOKEN"`)
	}
	return nil
}
