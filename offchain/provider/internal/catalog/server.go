package catalog

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/x/nilstore/crypto/aggregate"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// patience is how long a request waits for the catalog, or for its turn.
	patience = 2 * time.Second
	// fetchTime bounds the search for a file's true place.
	fetchTime = 2 * time.Minute
	// keptBytes is the largest file that is served from memory. Others are fetched
	// twice: to check them, and to send them.
	keptBytes = 4 << 20
)

// Register adds the catalog's routes to a provider's.
func (c *Catalog) Register(mux *http.ServeMux) {
	mux.HandleFunc(transfer.RouteLocate, c.route(servePlaces))
	mux.HandleFunc(transfer.RouteFile, c.route(c.serveFile))
}

// handler answers a request for a file whose places have been found, or returns the error to answer with.
type handler func(http.ResponseWriter, *http.Request, piece.Name, transfer.Places) error

func servePlaces(w http.ResponseWriter, _ *http.Request, _ piece.Name, found transfer.Places) error {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	_ = json.NewEncoder(w).Encode(found) // fails only if the reader has gone
	return nil
}

func (c *Catalog) route(handle handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		name, found, err := c.locate(r)
		if err == nil {
			err = handle(w, r, name, found)
		}
		if err == nil {
			return
		}
		if transfer.CodeOf(err) == "" && r.Context().Err() == nil {
			c.config.Log.Error("cannot answer a request", "path", r.URL.Path, "err", err)
		}
		transfer.WriteError(w, err)
	}
}

// locate catches up even if it knows of places, as all of those may be false.
func (c *Catalog) locate(r *http.Request) (name piece.Name, found transfer.Places, err error) {
	request, err := transfer.ParseRequest(r)
	if err != nil {
		return name, found, err
	}
	if name, err = piece.ParseName(r.PathValue("cid")); err != nil {
		return name, found, transfer.Errorf(transfer.CodeBadRequest, "%v", err)
	}
	ctx, cancel := context.WithTimeout(r.Context(), patience)
	defer cancel()
	found.Incomplete = !c.catchUp(ctx, request.Height)
	s := c.opened()
	if s == nil {
		return name, found, transfer.Errorf(transfer.CodeRetry, "the provider's catalog is not open")
	}
	found.Places, err = s.places(name)
	return name, found, err
}

func (c *Catalog) serveFile(w http.ResponseWriter, r *http.Request, name piece.Name, found transfer.Places) error {
	if len(found.Places) > 0 {
		// What has been fetched from peers has had its cost, even if no file comes of it.
		if err := c.config.Admit(r, found.Places); err != nil {
			return err
		}
	}
	turn, cancel := context.WithTimeout(r.Context(), patience)
	defer cancel()
	leave, err := c.fetches.Enter(turn, r.RemoteAddr)
	if err != nil {
		return transfer.Errorf(transfer.CodeRetry, "the provider is busy")
	}
	defer leave()
	ctx, stop := context.WithCancel(transfer.WithoutPaying(r.Context()))
	defer stop()
	limit := time.AfterFunc(fetchTime, stop)
	defer limit.Stop()
	var (
		cid     piece.CID
		content io.ReadSeeker
	)
	for _, place := range found.Places {
		// A v1 CID can also name a file of another padded size.
		if _, sized := name.Size(); content != nil && (sized || aggregate.PaddedSize(cid.Size) == place.Size) {
			continue
		}
		switch other, data, err := c.extract(ctx, name, place); {
		case err != nil:
			found.Incomplete = found.Incomplete || !errors.Is(err, aggregate.ErrFalseEntry)
		case content == nil:
			cid, content = other, data
		case other != cid:
			return transfer.Errorf(transfer.CodeBadRequest,
				"%s names more than one file; use a v2 CID, such as %s or %s", name, cid, other)
		}
	}
	if content != nil {
		limit.Stop()
		w.Header().Set("Content-Type", "application/octet-stream")
		w.Header().Set("ETag", `"`+cid.String()+`"`)
		http.ServeContent(w, r, "", time.Time{}, content)
		return nil
	}
	if found.Incomplete {
		return transfer.Errorf(transfer.CodeRetry, "the provider cannot read every deal that may hold %s", name)
	}
	return transfer.Errorf(transfer.CodeNotFound, "none of the provider's aggregates holds %s", name)
}

// Containing lists the provider's aggregates whose index has a file.
func (c *Catalog) Containing(name piece.Name) (ids []types.DealID, _ error) {
	s := c.opened()
	if s == nil {
		return nil, errors.New("the catalog is not open")
	}
	places, err := s.places(name)
	for _, place := range places {
		ids = append(ids, types.DealID(place.Deal))
	}
	return ids, err
}

// extract returns the file at a place, if it is there and the deal has not ended.
func (c *Catalog) extract(
	ctx context.Context, name piece.Name, place transfer.Place,
) (piece.CID, io.ReadSeeker, error) {
	deal, err := c.deal(ctx, types.DealID(place.Deal))
	if chain.IsNotFound(err) || err == nil && !deal.Status.Readable() {
		err = aggregate.ErrFalseEntry
	}
	if err != nil {
		return piece.CID{}, nil, err
	}
	reader, err := c.openDeal(ctx, &deal)
	if err != nil {
		return piece.CID{}, nil, err
	}
	entry := aggregate.Entry{Root: name.Root(), Offset: place.Offset, Size: place.Size}
	cid, data, err := entry.Extract(reader, deal.FileSize, name, keptBytes)
	if data != nil {
		return cid, bytes.NewReader(data), nil
	}
	return cid, io.NewSectionReader(reader, int64(aggregate.Unpadded(place.Offset)), int64(cid.Size)), err
}
