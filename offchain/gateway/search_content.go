package gateway

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/internal/httpapi"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// maxNamePages bounds the search for a label. The chain has its names by owner, so that reads them all.
const maxNamePages = 50

// foundFile is a file or a folder that has no deal of its own, or that was asked for by its path.
type foundFile struct {
	// CID is that of the whole folder, for one of the folders in it.
	CID    piece.CID `json:"cid"`
	Size   int64     `json:"size"`
	Folder bool      `json:"folder"`
	Path   string    `json:"path,omitempty"`
	// URL is relative to the status page.
	URL string `json:"url"`
}

// gatewayURL matches a link to stored content, of this gateway or of any other.
var gatewayURL = regexp.MustCompile(`^(?:https?://[^/]+)?(?:/[^?#]*?)??/(?:piece|dir|name)/([^?#]+)`)

// parseRef reads a CID or a name with any path, as the commands take it or as a gateway's URL has it.
func parseRef(text string) (client.Ref, error) {
	if match := gatewayURL.FindStringSubmatch(text); match != nil {
		unescaped, err := url.PathUnescape(match[1])
		if err != nil {
			return client.Ref{}, err
		}
		text = unescaped
	}
	return client.ParseRef(text)
}

func (s *search) byRef(ctx context.Context, text string) error {
	ref, err := parseRef(text)
	if _, isAddress := accountOf(text); err != nil || isAddress {
		return nil
	}
	s.understood = true
	if ref.Label == "" {
		return s.addContent(ctx, ref)
	}
	names, err := s.namesOf(ctx, ref)
	if err != nil {
		return err
	}
	// The deals can be of one thing only, and a number has the first claim.
	if len(names) != 1 || len(s.found.Deals) > 0 {
		s.found.Names = names
		return nil
	}
	ref.Owner = names[0].Owner
	if ref, err = s.client.Resolve(ctx, ref); err != nil {
		return err
	}
	err = s.addContent(ctx, ref)
	// A name exists even if nothing holds its data, but a path exists only in its folder.
	if ref.Path == "" || s.found.File != nil {
		s.found.Names = names
	}
	return err
}

// namesOf returns the name that a Ref gives in full, or else the names of all owners that have its label.
func (s *search) namesOf(ctx context.Context, ref client.Ref) (names []nameView, _ error) {
	if ref.Owner != "" {
		response, err := s.node.Nilstore().Name(ctx, &types.QueryNameRequest{Owner: ref.Owner, Label: ref.Label})
		return []nameView{viewName(response.GetName())}, err
	}
	page := &query.PageRequest{Limit: types.MaxPageSize}
	for range maxNamePages {
		response, err := s.node.Nilstore().Names(ctx, &types.QueryNamesRequest{Pagination: page})
		if errors.Is(err, types.ErrInvalid) {
			break // A node of an earlier release lists names only by owner.
		}
		if err != nil {
			return nil, err
		}
		for _, name := range response.Names {
			if name.Label == ref.Label && len(names) < maxNames {
				names = append(names, viewName(name))
			}
		}
		page.Key = response.Pagination.GetNextKey()
		if len(page.Key) == 0 {
			return names, nil
		}
	}
	s.miss = httpapi.Refuse(http.StatusNotFound,
		"not every owner's names could be searched; if %s is one, give it as ADDRESS/%[1]s", ref.Label)
	return names, nil
}

// addContent finds what a resolved Ref leads to, and the deals that hold it.
func (s *search) addContent(ctx context.Context, ref client.Ref) error {
	if ref.Path != "" {
		return s.addEntry(ctx, ref)
	}
	if err := s.addCopies(ctx, ref.CID.String()); err != nil || len(s.found.Deals) > 0 {
		return err
	}
	file, err := s.library.file(ctx, ref)
	if err != nil {
		return err
	}
	cid := file.CID()
	found := &foundFile{CID: cid, Size: file.Size(), Folder: file.mayBeFolder, URL: "piece/" + cid.String()}
	if found.Folder {
		found.URL = "dir/" + cid.String() + "/"
	}
	return s.addFile(ctx, found, file)
}

func (s *search) addEntry(ctx context.Context, ref client.Ref) error {
	dir, err := s.library.folder(ctx, ref)
	if err != nil {
		return err
	}
	entry, err := entryAt(dir.manifest, ref.Path)
	if err != nil {
		s.miss = err
		return nil
	}
	segments := strings.Split(entry.Path, "/")
	for i, segment := range segments {
		segments[i] = url.PathEscape(segment)
	}
	found := &foundFile{Path: entry.Path, URL: "dir/" + dir.CID().String() + "/" + strings.Join(segments, "/")}
	if entry.Kind == folder.Dir {
		found.CID, found.Size, found.Folder = dir.CID(), dir.Size(), true
		return s.addFile(ctx, found, dir)
	}
	file, err := s.library.entry(ctx, dir, entry)
	if err != nil {
		return err
	}
	found.CID, found.Size = file.CID(), file.Size()
	return s.addFile(ctx, found, file)
}

func (s *search) addFile(ctx context.Context, found *foundFile, file *item) error {
	holder, stored := file.Holder()
	if !stored && found.Path == "" {
		return nil
	}
	s.found.File = found
	if !stored {
		return nil
	}
	return s.addCopies(ctx, holder.String())
}

func (s *search) addCopies(ctx context.Context, cid string) error {
	copies, err := s.list(ctx, s.now, listRequest{kind: listCopies, of: cid})
	if err == nil {
		s.found.Deals, s.found.Next = copies.Deals, copies.Next
	}
	return err
}
