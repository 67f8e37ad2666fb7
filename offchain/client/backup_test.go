package client_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"testing"
	"time"

	"filippo.io/age"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/private"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// skipFailingFiles spoils a file once its deal is paid for, and after another deal of the folder is complete.
func skipFailingFiles(o *owner) {
	t, dir := o.t, o.t.TempDir()
	files := map[string][]byte{"lone": sparse(t, folder.LargeFileBytes+1), "note": content(t, 10), "log": content(t, 11)}
	for name, data := range files {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), data, 0o600))
	}
	tree, err := folder.Scan(t.Context(), dir, nil)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(filepath.Join(dir, "log"), []byte("has grown since"), 0o600))
	delete(files, "log")
	v := o.put(&thing{files, tree}, client.PutOptions{SkipErrors: true, Renew: true})
	require.Equal(t, []folder.Failure{{Path: "log", Cause: folder.ErrChanged}}, tree.Failed)
	o.requireRead(v.String(), v.thing)

	inv := o.inventory()
	var statuses []types.DealStatus
	for _, d := range inv.Deals {
		statuses = append(statuses, d.Status)
	}
	require.Len(t, statuses, 3, "the complete deal is not stored again")
	require.Equal(t, types.DealCancelled, statuses[1])
	require.Len(t, inv.Pins, 1)
	require.Equal(t, v.String(), inv.Pins[0].Cid)
}

func (o *owner) identity() *private.Identity {
	identity, err := private.AccountIdentity(chain.SignerConfig{Keyring: o.chain.Keyring, KeyName: o.account.Name})
	require.NoError(o.t, err)
	return identity
}

// backUp fills in the plan as soon as that is known.
func (o *owner) backUp(what *thing, plan *folder.Plan, recipients ...private.Recipient) command {
	identity, options := o.identity(), client.PutOptions{Term: time.Hour, Name: "work", Renew: true}
	return func(ctx context.Context, c *client.Client, signer *chain.Signer) error {
		planned := func(p *folder.Plan, _ client.FolderQuote) { *plan = *p }
		_, _, err := c.PutTreeWith(ctx, signer, what.tree, private.Planner(c, identity, recipients), options, planned)
		return err
	}
}

func (o *owner) requireDecrypts(cid piece.CID, identity age.Identity, want *thing) {
	ctx, target := o.t.Context(), o.t.TempDir()
	require.NoError(o.t, o.client().Find(ctx, cid.Name(), func(found *client.Copy) error {
		plain, err := private.Open(ctx, found, identity)
		require.NoError(o.t, err)
		manifest, err := plain.Manifest(ctx)
		require.NoError(o.t, err)
		return plain.Restore(ctx, manifest, cid, target, "", nil)
	}))
	for name, data := range want.files {
		got, err := os.ReadFile(filepath.Join(target, name))
		require.NoError(o.t, err)
		require.True(o.t, bytes.Equal(data, got), name)
	}
}

// twoBackups share a file that is too large to be stored again for nothing.
func twoBackups(t *testing.T) (first, second *thing) {
	film, notes := sparse(t, mdu.UserBytes-60_000), content(t, 10)
	return newFolder(t, map[string][]byte{"film": film}), newFolder(t, map[string][]byte{"moved": film, "notes": notes})
}

func privateVersions(o *owner) {
	t := o.t
	first, second := twoBackups(t)
	var one, two, again, shared folder.Plan
	o.must(o.backUp(first, &one))
	require.Empty(t, o.inventory().Folders, "a first version looks like any file")
	o.must(o.backUp(second, &two), o.backUp(second, &again))
	require.Equal(t, []piece.CID{one.CID}, two.Kept)
	require.EqualValues(t, 1, two.MDUs())
	require.Equal(t, two.CID, again.CID)
	require.Empty(t, again.Deals)
	record := o.inventory().Folders[0]
	require.Zero(t, record.Files+record.FileBytes)
	o.requireDecrypts(two.CID, o.identity(), second)
	audits, err := o.client().AuditRef(t.Context(), client.Ref{CID: two.CID.Name()}, client.AuditOptions{Samples: 1})
	require.NoError(t, err)
	require.Len(t, audits, 2, "an audit covers the earlier archive too")

	friend, err := age.GenerateX25519Identity()
	require.NoError(t, err)
	recipient, err := private.ParseRecipient(friend.Recipient().String())
	require.NoError(t, err)
	o.must(o.backUp(second, &shared, recipient))
	require.Empty(t, shared.Kept, "a new reader could not open the earlier archives")
	o.requireDecrypts(shared.CID, friend, second)

	listed := func(label string) (cids []string) {
		versions, err := o.client().Versions(t.Context(), o.account.Address, label)
		require.NoError(t, err)
		for _, v := range versions {
			cids = append(cids, v.CID.String())
		}
		return cids
	}
	o.must(nameMv("work", "job"))
	require.Equal(t, []string{shared.CID.String(), two.CID.String(), one.CID.String()}, listed("job"))
	o.must(nameSet("job", two.CID.String()))
	for _, d := range o.inventory().Deals {
		require.Equal(t, d.Cid != shared.CID.String(), d.Renews(), "deal %d", d.Id)
	}

	// A version is gone with any archive that it rests on.
	o.must(nameSet("job", shared.CID.String()), cancelDeal(one.CID.String()))
	require.Equal(t, []string{shared.CID.String()}, listed("job"))
	require.ErrorContains(t, o.try(nameSet("job", two.CID.String())), "has ended")
}

// killedPrivateVersion names an archive whose put never sent its last transaction, and has lost its pin.
func killedPrivateVersion(o *owner) {
	first, second := twoBackups(o.t)
	var one, two folder.Plan
	o.must(o.backUp(first, &one))
	life, kill := context.WithCancel(o.t.Context())
	defer kill()
	backUp := func(_ context.Context, c *client.Client, signer *chain.Signer) error {
		return o.backUp(second, &two)(life, c, signer)
	}
	rival := func(ctx context.Context, c *client.Client, signer *chain.Signer) error {
		kill()
		return nameRm("work", false)(ctx, c, signer)
	}
	require.ErrorIs(o.t, o.meanwhile(backUp, "MsgSetName", rival), context.Canceled)
	o.must(nameSet("found", two.CID.String()))
	inv := o.inventory()
	for _, d := range inv.Deals {
		require.NotEmpty(o.t, inv.PinsOn(d.Id), "deal %d", d.Id)
	}
}

func unlistedFile(o *owner) {
	t, files := o.t, map[string][]byte{}
	for i := range 8300 {
		files[fmt.Sprintf("%04d", i)] = fmt.Appendf(nil, "%s %04d", t.Name(), i)
	}
	o.put(newFolder(t, files), client.PutOptions{})
	c, want := o.client(), files["8299"]
	var got []byte
	read := func(found *client.Copy) (err error) {
		got, err = io.ReadAll(found.NewReader(t.Context(), 0, found.Size(), 0))
		return err
	}
	err := c.Find(t.Context(), cidOf(t, want).Name(), read)
	require.ErrorIs(t, err, client.ErrUnlisted)
	require.ErrorIs(t, err, client.ErrNotFound)
	require.NoError(t, c.FindInFolders(t.Context(), o.account.Address, cidOf(t, want).Name(), read))
	require.Equal(t, want, got)
}
