package gateway

import (
	"bytes"
	"fmt"
	"html/template"
	"net/http"
	"strconv"

	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/internal/httpapi"
)

// sandbox gives whatever a browser is shown an origin of its own, and no scripts.
const sandbox = "sandbox allow-downloads"

var errorPage = template.Must(template.ParseFS(assets, "page/error.html"))

// writeError answers a browser with a page, and any other client with JSON. It returns the status.
func (g *gateway) writeError(w http.ResponseWriter, r *http.Request, err error) int {
	w.Header().Set("Vary", "Accept")
	if !wantsPage(r) {
		return httpapi.WriteError(w, g.log, err)
	}
	refusal := httpapi.PrepareRefusal(w.Header(), g.log, err)
	var page bytes.Buffer
	_ = errorPage.Execute(&page, struct{ Title, Message, Home string }{ // Plain text always fits the template.
		Title:   fmt.Sprint(refusal.Status, " ", http.StatusText(refusal.Status)),
		Message: human.CleanText(refusal.Message),
		Home:    publicPath(r, "/"),
	})
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Length", strconv.Itoa(page.Len()))
	w.Header().Set("Content-Security-Policy", sandbox)
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(refusal.Status)
	_, _ = page.WriteTo(w) // fails only if the reader has gone
	return refusal.Status
}
