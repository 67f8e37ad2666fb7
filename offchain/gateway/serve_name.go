package gateway

import (
	"cmp"
	"context"
	"net/http"
	"path"
	"time"

	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// briefly suits content under a name, which may move. Its ETag makes asking again cheap.
	briefly = "public, max-age=10"
	// A name is believed for nameLife, so that a page's many files share one query. keptNames bounds them.
	nameLife  = time.Second
	keptNames = 4096
)

type resolved struct {
	client.Ref
	at time.Time
}

// serveName answers for whatever a name points at now: a file, or a folder.
func (g *gateway) serveName(w http.ResponseWriter, r *http.Request) error {
	owner, ownerErr := types.CanonicalAddress("the name's owner", r.PathValue("owner"))
	label, labelErr := types.ParseLabel(r.PathValue("label"))
	filename, filenameErr := filenameOf(r)
	if err := cmp.Or(ownerErr, labelErr, filenameErr); err != nil {
		return httpapi.Refuse(http.StatusBadRequest, "%v", err)
	}
	ref, err := g.resolve(r.Context(), client.Ref{Owner: owner, Label: label})
	if err != nil {
		return err
	}
	if r.PathValue("path") == "" && !endsInSlash(r) {
		file, err := g.library.file(r.Context(), ref)
		if err != nil {
			return err
		}
		if !file.mayBeFolder {
			if filename == "" && path.Ext(label) != "" {
				filename = label
			}
			return g.serveFile(w, r, file, filename, briefly)
		}
	}
	return g.serveInFolder(w, r, ref, briefly)
}

func (g *gateway) resolve(ctx context.Context, ref client.Ref) (client.Ref, error) {
	if known, found := g.names.Get(ref); found && time.Since(known.at) < nameLife {
		return known.Ref, nil
	}
	asked := time.Now()
	answer, err := g.client.Resolve(ctx, ref)
	if err == nil {
		g.names.Add(ref, resolved{answer, asked})
	}
	return answer, err
}
