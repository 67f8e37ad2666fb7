package gateway

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"

	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
)

const (
	// immutable suits content that is named by its hash.
	immutable = "public, max-age=31536000, immutable"
	// stallBytes is how much a client must move within stall-timeout.
	stallBytes = 128 << 10
	// maxNameBytes allows the 255 characters that a name may have on macOS and Windows, in any script.
	maxNameBytes = 1024
)

// parseName reads the path's CID, which the query's size makes exact if it is a v1 CID.
func parseName(r *http.Request) (piece.Name, error) {
	name, err := piece.ParseName(r.PathValue("cid"))
	if err == nil && r.URL.Query().Has("size") {
		var size uint64
		if size, err = human.ParseSize(r.URL.Query().Get("size")); err == nil {
			name, err = name.WithSize(size)
		}
	}
	if err != nil {
		return name, httpapi.Refuse(http.StatusBadRequest, "%v", err)
	}
	return name, nil
}

// cachingOf lets an answer last, unless its CID is a v1 CID, which could later come to mean another file.
func cachingOf(name piece.Name) string {
	if _, sized := name.Size(); sized {
		return immutable
	}
	return "public, no-cache"
}

func filenameOf(r *http.Request) (string, error) {
	filename := r.URL.Query().Get("filename")
	if len(filename) > maxNameBytes {
		return "", httpapi.Refuse(http.StatusBadRequest, "a filename has at most %d bytes", maxNameBytes)
	}
	return filename, nil
}

func wantsDownload(r *http.Request) bool {
	wanted, err := human.ParseBool(r.URL.Query().Get("download"))
	return r.URL.Query().Has("download") && (wanted || err != nil)
}

func (g *gateway) servePiece(w http.ResponseWriter, r *http.Request) error {
	name, err := parseName(r)
	if err != nil {
		return err
	}
	filename, err := filenameOf(r)
	if err != nil {
		return err
	}
	file, err := g.library.file(r.Context(), client.Ref{CID: name})
	if err != nil {
		return err
	}
	return g.serveFile(w, r, file, filename, cachingOf(name))
}

// serveFile answers with a file or a range of it.
func (g *gateway) serveFile(w http.ResponseWriter, r *http.Request, file *item, filename, caching string) error {
	// A refused aggregate takes the files in it along.
	if holder, _ := file.Holder(); g.refusals.Refuses(holder.Root) {
		return httpapi.RefuseContent(file.CID().Name())
	}
	tag, size := `"`+file.CID().String()+`"`, file.Size()
	header := http.Header{"Etag": {tag}, "Cache-Control": {caching}}
	answer := &download{gateway: g, w: w, status: http.StatusOK, header: header}
	if list := listOf(r, "If-Match"); len(list) > 0 && !hasTag(list, tag) {
		return httpapi.Refuse(http.StatusPreconditionFailed, "the file's ETag is %s", tag)
	}
	if list := listOf(r, "If-None-Match"); hasTag(list, tag) || hasTag(list, "W/"+tag) {
		answer.status = http.StatusNotModified
		answer.begin()
		return nil
	}
	wanted := r.Header.Get("Range")
	if condition := r.Header.Get("If-Range"); condition != "" && condition != tag {
		wanted = ""
	}
	first, end, partial := httpapi.ParseRange(wanted, size)
	switch {
	case partial && first < end:
		answer.status = http.StatusPartialContent
		header.Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", first, end-1, size))
	case partial:
		w.Header().Set("Content-Range", fmt.Sprintf("bytes */%d", size))
		return httpapi.Refuse(http.StatusRequestedRangeNotSatisfiable, "the range is outside the file's %d bytes", size)
	}
	header.Set("Accept-Ranges", "bytes")
	header.Set("Content-Length", strconv.FormatInt(end-first, 10))
	describe(header, file, filename, wantsDownload(r))
	if r.Method == http.MethodHead || first == end {
		answer.begin()
		return nil
	}
	err := g.streamer.send(r.Context(), answer, file.Copy, first, end)
	if err != nil && !answer.broken && r.Context().Err() == nil {
		g.log.Warn("cannot read a file", "cid", file.CID(), "err", err)
		g.library.forget(file)
	}
	if err != nil && answer.begun {
		return fmt.Errorf("%w: %w", errCutShort, err)
	}
	return err
}

// download is an answer whose status and headers wait for its first bytes, so that a failure to get
// those is still reported as one.
type download struct {
	*gateway
	w      http.ResponseWriter
	status int
	header http.Header
	// broken is set once the client has failed to take bytes.
	begun, broken bool
}

func (d *download) begin() {
	if !d.begun {
		d.begun = true
		d.extend(d.w)
		maps.Copy(d.w.Header(), d.header)
		d.w.WriteHeader(d.status)
	}
}

func (d *download) Write(p []byte) (written int, _ error) {
	d.begin()
	for part := range slices.Chunk(p, stallBytes) {
		d.extend(d.w)
		n, err := d.w.Write(part)
		d.metrics.served.Add(float64(n))
		written += n
		if err != nil {
			d.broken = true
			return written, err
		}
	}
	return written, nil
}
