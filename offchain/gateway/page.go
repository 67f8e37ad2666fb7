package gateway

import (
	"crypto/sha256"
	"embed"
	"encoding/base64"
	"net/http"
	"strings"
	"sync"
)

//go:embed page
var assets embed.FS

// statusPage returns the page as one document, and a policy that lets nothing run but its own
// script. Allowing scripts by origin would allow every stored file.
var statusPage = sync.OnceValues(func() (document []byte, policy string) {
	join := func(names ...string) (text string) {
		for _, name := range names {
			data, _ := assets.ReadFile("page/" + name) // embedded, so it is there
			text += strings.ReplaceAll(string(data), "\r\n", "\n")
		}
		return text
	}
	hash := func(text string) string {
		sum := sha256.Sum256([]byte(text))
		return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
	}
	style, script := join("style.css"), join("dom.js", "views.js", "upload.js", "main.js")
	page := strings.NewReplacer(
		"<style></style>", "<style>"+style+"</style>", "<script></script>", "<script>"+script+"</script>",
	).Replace(join("index.html"))
	return []byte(page), "default-src 'none'; connect-src 'self'; img-src data:; base-uri 'none'; " +
		"form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; " +
		"style-src " + hash(style) + "; script-src " + hash(script)
})

func servePage(w http.ResponseWriter, _ *http.Request) error {
	document, policy := statusPage()
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", policy)
	w.Header().Set("Cache-Control", "no-cache")
	_, _ = w.Write(document) // fails only if the reader has gone
	return nil
}
