package gateway

import (
	"cmp"
	"fmt"
	"html/template"
	"net/http"
	"net/url"
	"path"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const (
	indexPage = "index.html"
	// maxListed is the length of a page of a listing.
	maxListed = 1000
)

func (g *gateway) serveFolder(w http.ResponseWriter, r *http.Request) error {
	name, err := parseName(r)
	if err != nil {
		return err
	}
	return g.serveInFolder(w, r, client.Ref{CID: name}, cachingOf(name))
}

// serveInFolder answers with what a folder has at the request's path.
func (g *gateway) serveInFolder(w http.ResponseWriter, r *http.Request, ref client.Ref, caching string) error {
	dir, err := g.library.folder(r.Context(), ref)
	if err != nil {
		return err
	}
	entry, err := entryAt(dir.manifest, r.PathValue("path"))
	if err != nil {
		return err
	}
	if entry.Kind == folder.Dir {
		if !endsInSlash(r) {
			// Relative links in the page need the slash.
			w.Header().Set("Cache-Control", caching)
			redirect(w, r, r.URL.EscapedPath()+"/", http.StatusMovedPermanently)
			return nil
		}
		w.Header().Set("Vary", "Accept")
		index, err := dir.manifest.Resolve(path.Join(entry.Path, indexPage))
		if err != nil || !index.Kind.IsFile() || wantsJSON(r) {
			g.extend(w)
			return list(w, r, dir, entry.Path)
		}
		entry = index
	}
	file, err := g.library.entry(r.Context(), dir, entry)
	if err != nil {
		return err
	}
	filename, err := filenameOf(r)
	if err != nil {
		return err
	}
	return g.serveFile(w, r, file, cmp.Or(filename, path.Base(entry.Path)), caching)
}

// endsInSlash does not count %2F, from which a browser resolves no relative link.
func endsInSlash(r *http.Request) bool { return strings.HasSuffix(r.URL.EscapedPath(), "/") }

// entryAt returns what a folder has at a path. Failing that, it tries the path with its accents composed and
// decomposed: macOS may store a name in one form, and a keyboard types it in the other.
func entryAt(manifest *folder.Manifest, asked string) (folder.Entry, error) {
	entry, absent := manifest.Resolve(asked)
	if absent == nil {
		return entry, nil
	}
	for _, form := range []norm.Form{norm.NFC, norm.NFD} {
		if entry, err := manifest.Resolve(form.String(asked)); err == nil {
			return entry, nil
		}
	}
	return entry, httpapi.Refuse(http.StatusNotFound, "%v", absent)
}

// listing is a page of what is directly in a folder.
type listing struct {
	CID     piece.CID `json:"cid"`
	Path    string    `json:"path"`
	Entries []listed  `json:"entries"`
	// Next is the URL of the next page, if there is one, relative to this one.
	Next string `json:"next,omitempty"`
}

type listed struct {
	Name string `json:"name"`
	// URL is relative to the listing, and exact even if the name is not UTF-8.
	URL string `json:"url"`
	// Type is file, folder or link.
	Type   string     `json:"type"`
	CID    *piece.CID `json:"cid,omitempty"`
	Size   uint64     `json:"size"`
	Target string     `json:"target,omitempty"`
}

var listingPage = template.Must(template.New("listing.html").
	Funcs(template.FuncMap{"size": human.FormatSize, "text": human.CleanText}).ParseFS(assets, "page/listing.html"))

func list(w http.ResponseWriter, r *http.Request, dir *item, within string) error {
	page, after := listing{CID: dir.CID(), Path: within, Entries: []listed{}}, r.URL.Query().Get("after")
	for e := range dir.manifest.Children(within) {
		name := path.Base(e.Path)
		if name <= after {
			continue
		}
		if len(page.Entries) == maxListed {
			page.Next = "?after=" + url.QueryEscape(page.Entries[maxListed-1].Name)
			break
		}
		// The dot keeps a name with a colon from being taken for a scheme.
		link := "./" + url.PathEscape(name)
		entry := listed{Name: name, URL: link, Type: "file", CID: &e.CID, Size: e.CID.Size, Target: e.Target}
		switch e.Kind {
		case folder.Dir:
			entry.Type, entry.CID, entry.URL = "folder", nil, entry.URL+"/"
		case folder.Symlink:
			entry.Type, entry.CID = "link", nil
		}
		page.Entries = append(page.Entries, entry)
	}
	if wantsJSON(r) {
		httpapi.WriteJSON(w, http.StatusOK, page)
		return nil
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	if err := listingPage.Execute(w, page); err != nil {
		return fmt.Errorf("%w: %w", errCutShort, err)
	}
	return nil
}
