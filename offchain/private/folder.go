package private

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"

	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
)

// Planner returns what plans a tree as an encrypted archive, for the client's PutTreeWith. If the options' Name
// points at a private folder with the same recipients, the archive has only the files that that one lacks.
// Its plans have no manifest, so that nothing about the files reaches the chain.
func Planner(c *client.Client, identity *Identity, recipients []Recipient) client.Planner {
	return func(ctx context.Context, owner string, tree *folder.Tree, options client.PutOptions) (*folder.Plan, error) {
		all, err := identity.withOwn(recipients)
		if err != nil {
			return nil, err
		}
		base, err := c.ArchiveBase(ctx, owner, options, func(found *client.Copy) (*folder.Manifest, error) {
			return identity.manifestFor(ctx, found, all)
		})
		if err != nil {
			return nil, err
		}
		if kept, same := base.Unchanged(tree); same && base.Manifest.KeepsAttributes() {
			return &folder.Plan{CID: base.Home, Kept: kept}, nil
		}
		archive, err := tree.ArchiveOn(base, identity.readers(all))
		if err != nil {
			return nil, err
		}
		var progress func(int64)
		if options.Progress != nil {
			progress = func(done int64) { options.Progress(client.Hashing, uint64(done)) }
		}
		sealed, err := Encrypt(ctx, identity, recipients, archive, archive.Size(), progress)
		if err != nil {
			return nil, err
		}
		cid, err := client.Sum(ctx, sealed, sealed.Size())
		if err != nil {
			return nil, err
		}
		deals := []folder.Deal{folder.FileDeal(cid, sealed)}
		return &folder.Plan{CID: cid, Deals: deals, Kept: archive.Manifest.Deals()}, nil
	}
}

// readers names a sorted set of recipients. It is keyed, so that one of them cannot test guesses at the others.
func (i *Identity) readers(all []Recipient) folder.Readers {
	mac := hmac.New(sha256.New, derive(i.sealing, nil, "readers", sha256.Size))
	for _, r := range all {
		mac.Write(r[:])
	}
	return folder.Readers(mac.Sum(nil))
}

// manifestFor returns a folder's manifest only if exactly those recipients can read it. Resting on any other
// would leave a new reader without files, or show one what has been deleted.
func (i *Identity) manifestFor(ctx context.Context, source Source, all []Recipient) (*folder.Manifest, error) {
	plain, err := Open(ctx, source, i)
	if err != nil {
		return nil, err
	}
	manifest, err := plain.Manifest(ctx)
	if manifest == nil {
		return nil, err
	}
	// An archive that does not name its readers has no others if it has one stanza, which this identity opens.
	onlyOwn := !manifest.KeepsAttributes() && len(all) == 1 && bytes.Count(plain.header, []byte("\n-> ")) == 1
	if onlyOwn || manifest.Readers() == i.readers(all) {
		return manifest, nil
	}
	return nil, nil
}
