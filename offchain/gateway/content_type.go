package gateway

import (
	"bytes"
	"cmp"
	"fmt"
	"mime"
	"net/http"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/nilchain/nilchain/internal/human"
)

// fileTypes has the common types, each with its extensions, the usual one first. It comes before the
// system's table, so that all gateways agree. Where signature is set, it tells the type from a file's start.
var fileTypes = []struct {
	name, extensions string
	signature        *regexp.Regexp
}{
	{"text/html", ".html .htm", nil}, {"text/css", ".css", nil}, {"text/javascript", ".js .mjs", nil},
	{"text/plain", ".txt .log .toml .yaml .yml", nil}, {"text/markdown", ".md", nil},
	{"text/csv", ".csv", nil}, {"text/vtt", ".vtt", nil},
	{"image/svg+xml", ".svg",
		regexp.MustCompile(`(?s)^\x{feff}?\s*(<\?xml[^>]*>\s*|<!--.*?-->\s*|<!DOCTYPE svg[^>]*>\s*)*<svg[\s>]`)},
	{"text/xml", ".xml", nil}, {"application/xhtml+xml", ".xhtml", nil},
	{"application/json", ".json .map", regexp.MustCompile(`^\s*(\[\s*)*\{\s*"[^"\n]*"\s*:`)},
	{"application/manifest+json", ".webmanifest", nil}, {"application/wasm", ".wasm", nil},
	{"application/pdf", ".pdf", nil}, {"image/png", ".png", nil}, {"image/jpeg", ".jpg .jpeg", nil},
	{"image/gif", ".gif", nil}, {"image/webp", ".webp", nil}, {"image/x-icon", ".ico", nil},
	{"image/avif", ".avif", regexp.MustCompile(`(?s)^\x00{2}..ftypavi[fs]`)},
	{"image/heic", ".heic", regexp.MustCompile(`(?s)^\x00{2}..ftyphei[cx]`)},
	{"video/quicktime", ".mov", regexp.MustCompile(`(?s)^\x00{2}..ftypqt  `)},
	{"audio/mp4", ".m4a", regexp.MustCompile(`(?s)^\x00{2}..ftypM4A `)},
	{"video/mp4", ".mp4 .m4v", regexp.MustCompile(`(?s)^\x00{2}..ftyp(iso[m2-6]|mp4[12]|avc1|M4V )`)},
	{"audio/flac", ".flac", regexp.MustCompile(`^fLaC`)},
	{"video/webm", ".webm", nil}, {"video/x-matroska", ".mkv", nil}, {"audio/mpeg", ".mp3", nil},
	{"audio/ogg", ".ogg .opus", nil}, {"audio/wav", ".wav", nil},
	{"font/woff2", ".woff2", nil}, {"font/woff", ".woff", nil}, {"font/ttf", ".ttf", nil}, {"font/otf", ".otf", nil},
	{"application/zip", ".zip", nil}, {"application/x-gzip", ".gz .tgz", nil}, {"application/x-tar", ".tar", nil},
}

// ownEncoding matches where a page, a style sheet or an XML document names its encoding.
var ownEncoding = regexp.MustCompile(`(?i)<meta[^>]+charset\s*=|^@charset "|^<\?xml[^>]+encoding\s*=`)

// sniffed is what a file's first bytes say of it.
type sniffed struct {
	mediaType string
	// charset is that of text, or empty if it is not known. declared is set if the text names its own.
	charset  string
	declared bool
}

func sniff(head []byte) sniffed {
	// A browser too looks no further for a declaration.
	start := head[:min(len(head), 1024)]
	mediaType, parameters, _ := mime.ParseMediaType(http.DetectContentType(start)) // Its answers are well formed.
	s := sniffed{mediaType, parameters["charset"], ownEncoding.Match(start)}
	for _, t := range fileTypes {
		if t.signature != nil && t.signature.Match(start) {
			s.mediaType = t.name
			break
		}
	}
	if len(head) == sniffBytes {
		// The last character may be cut in two.
		head = bytes.TrimRightFunc(head, func(r rune) bool { return r == utf8.RuneError })
	}
	if !strings.HasPrefix(s.charset, "utf-16") {
		s.charset = ""
		if utf8.Valid(head) {
			s.charset = "utf-8"
		}
	}
	return s
}

// contentType goes by the name if that tells. It leaves the encoding to a file that declares one.
func (s sniffed) contentType(filename string) string {
	extension := strings.ToLower(path.Ext(filename))
	mediaType, _, _ := strings.Cut(mime.TypeByExtension(extension), ";")
	for _, t := range fileTypes {
		if extension != "" && strings.Contains(t.extensions+" ", extension+" ") {
			mediaType = t.name
		}
	}
	mediaType = cmp.Or(mediaType, s.mediaType)
	declared := s.declared && slices.Contains([]string{"text/html", "text/css", "text/xml"}, mediaType)
	if s.charset == "" || !strings.HasPrefix(mediaType, "text/") || declared {
		return mediaType
	}
	return mediaType + "; charset=" + s.charset
}

func (s sniffed) extension() string {
	for _, t := range fileTypes {
		if t.name == s.mediaType {
			return strings.Fields(t.extensions)[0]
		}
	}
	return ""
}

// describe sets the file's type, and the name to save it under.
func describe(header http.Header, file *item, filename string, attachment bool) {
	header.Set("Content-Type", file.sniffed.contentType(filename))
	disposition := "inline"
	if attachment {
		disposition, filename = "attachment", cmp.Or(filename, file.CID().String()+file.sniffed.extension())
	}
	if filename != "" {
		header.Set("Content-Disposition", dispositionOf(disposition, filename))
	}
}

// dispositionOf gives a name that is not ASCII twice: browsers read the encoded form, and curl only the plain one.
func dispositionOf(disposition, filename string) string {
	filename = strings.NewReplacer("/", "_", `\`, "_", `"`, "_").Replace(shorten(human.CleanText(filename)))
	if !strings.ContainsFunc(filename, func(r rune) bool { return r >= utf8.RuneSelf }) {
		return mime.FormatMediaType(disposition, map[string]string{"filename": filename})
	}
	encoded := strings.ReplaceAll(url.QueryEscape(filename), "+", "%20")
	return fmt.Sprintf(`%s; filename="%s"; filename*=utf-8''%s`, disposition, filename, encoded)
}

// maxSavedName is the most bytes that a file's name has on Linux. It also keeps the header within a proxy's buffer.
const maxSavedName = 255

// shorten cuts a long name between characters, and keeps its extension.
func shorten(filename string) string {
	if len(filename) <= maxSavedName {
		return filename
	}
	extension := path.Ext(filename)
	if len(extension) > maxSavedName/2 {
		extension = ""
	}
	return strings.ToValidUTF8(filename[:maxSavedName-len(extension)], "") + extension
}
