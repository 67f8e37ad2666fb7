package client_test

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/folder"
	"github.com/nilchain/nilchain/offchain/internal/chaintest"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// command is one run of a program: it has a connection and a signer of its own.
type command func(ctx context.Context, c *client.Client, signer *chain.Signer) error

// owner runs commands with one key, each through a proxy in which a test can hold it up or kill it.
type owner struct {
	t       *testing.T
	chain   *chaintest.Chain
	account chaintest.Account
	// oldChain has the node say that its state has no pins.
	oldChain bool
}

// interference is what befalls a command. Its transactions count from 1.
type interference struct {
	// before is called as each transaction is about to reach the node.
	before func(number int, tx []byte)
	// The command is killed just before a transaction reaches the node, or as soon as one is in a block.
	killBefore, killAfter int
}

// run reports whether the command was killed. It is safe to call from any goroutine.
func (o *owner) run(do command, in interference) (killed bool, _ error) {
	ctx, kill := context.WithCancel(o.t.Context())
	defer kill()
	proxy := httptest.NewServer(o.proxy(ctx, kill, in))
	defer proxy.Close()
	node, err := chain.Dial(ctx, proxy.URL)
	if err != nil {
		return false, err
	}
	defer node.Close()
	signer, err := node.NewSigner(chain.SignerConfig{Keyring: o.chain.Keyring, KeyName: o.account.Name})
	if err != nil {
		return false, err
	}
	c := client.New(node, client.Config{AllowPrivate: true, Timeout: patient})
	defer c.Close()
	err = do(ctx, c, signer)
	return ctx.Err() != nil, err
}

func (o *owner) try(do command) error {
	_, err := o.run(do, interference{})
	return err
}

func (o *owner) must(commands ...command) {
	o.t.Helper()
	for _, do := range commands {
		require.NoError(o.t, o.try(do))
	}
}

// meanwhile runs a command, and all of a rival just before the first of its transactions that has a message.
func (o *owner) meanwhile(do command, message string, rival command) error {
	first, ran := once(), false
	_, err := o.run(do, interference{before: func(_ int, tx []byte) {
		if bytes.Contains(tx, []byte(message)) && first() {
			ran = assert.NoError(o.t, o.try(rival))
		}
	}})
	require.True(o.t, ran, "the rival has run")
	return err
}

// transactions runs a command and returns what it has sent.
func (o *owner) transactions(do command) (txs [][]byte) {
	o.t.Helper()
	_, err := o.run(do, interference{before: func(_ int, tx []byte) { txs = append(txs, tx) }})
	require.NoError(o.t, err)
	return txs
}

func (o *owner) proxy(ctx context.Context, kill func(), in interference) http.HandlerFunc {
	address, _ := url.Parse(o.chain.RPC)
	node := httputil.NewSingleHostReverseProxy(address)
	node.ErrorLog = log.New(io.Discard, "", 0)
	var mu sync.Mutex
	numbers := map[string]int{}
	return func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(bytes.NewReader(body))
		var request struct {
			Params struct {
				Tx   []byte
				Path string
			}
		}
		_ = json.Unmarshal(body, &request)
		tx := request.Params.Tx
		if o.oldChain && request.Params.Path == "/nilchain.nilstore.v1.Query/Params" {
			o.hideFormat(w, r, node)
			return
		}
		if tx == nil {
			node.ServeHTTP(w, r)
			return
		}
		mu.Lock()
		defer mu.Unlock()
		if numbers[string(tx)] == 0 {
			numbers[string(tx)] = len(numbers) + 1
			if in.before != nil {
				in.before(len(numbers), tx)
			}
		}
		switch number := numbers[string(tx)]; {
		case ctx.Err() != nil || number == in.killBefore:
		case number == in.killAfter:
			o.land(tx, func() { node.ServeHTTP(httptest.NewRecorder(), r.WithContext(o.t.Context())) })
		default:
			node.ServeHTTP(w, r)
			return
		}
		kill()
		panic(http.ErrAbortHandler)
	}
}

// land sends a transaction, and waits until it is in a block.
func (o *owner) land(tx []byte, send func()) {
	height, err := o.chain.Client.Height(o.t.Context())
	for send(); assert.NoError(o.t, err); {
		height++
		_, err = o.chain.Client.WaitHeight(o.t.Context(), height)
		if err == nil && o.chain.Node().BlockStore().LoadBlock(height).Txs.Index(tx) >= 0 {
			return
		}
	}
}

func (o *owner) hideFormat(w http.ResponseWriter, r *http.Request, node http.Handler) {
	r.Header.Del("Accept-Encoding")
	answer := httptest.NewRecorder()
	node.ServeHTTP(answer, r)
	var (
		envelope struct {
			Result struct{ Response struct{ Value []byte } }
		}
		params types.QueryParamsResponse
	)
	_ = json.Unmarshal(answer.Body.Bytes(), &envelope)
	_ = params.Unmarshal(envelope.Result.Response.Value)
	params.StateFormat = 0
	value, _ := params.Marshal()
	honest, _ := json.Marshal(envelope.Result.Response.Value)
	hidden, _ := json.Marshal(value)
	_, _ = w.Write(bytes.Replace(answer.Body.Bytes(), honest, hidden, 1))
}

func (o *owner) client() *client.Client {
	c := client.New(o.chain.Client, client.Config{AllowPrivate: true, Timeout: patient})
	o.t.Cleanup(c.Close)
	return c
}

func (o *owner) inventory() *client.Inventory {
	o.t.Helper()
	inv, err := client.New(o.chain.Client, client.Config{}).Inventory(o.t.Context(), o.account.Address)
	require.NoError(o.t, err)
	return inv
}

// thing is a file or a folder that an owner stores.
type thing struct {
	// files has the content of a folder, or under "" that of a file.
	files map[string][]byte
	tree  *folder.Tree
}

func newFile(data []byte) *thing { return &thing{files: map[string][]byte{"": data}} }

func newFolder(t *testing.T, files map[string][]byte) *thing {
	dir := t.TempDir()
	for name, data := range files {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), data, 0o600))
	}
	tree, err := folder.Scan(t.Context(), dir, nil)
	require.NoError(t, err)
	return &thing{files: files, tree: tree}
}

// version is a thing as one put has planned it.
type version struct {
	*thing
	cid piece.CID
	// needs has the CIDs of its deals, that of a folder's manifest last.
	needs  []string
	plan   *folder.Plan
	stored []*client.Stored
}

func (v *version) String() string { return v.cid.String() }

// put fills in the version as soon as that is known.
func put(what *thing, options client.PutOptions, v *version) command {
	if options.Term == 0 {
		options.Term = time.Hour
	}
	if v == nil {
		v = &version{}
	}
	return func(ctx context.Context, c *client.Client, signer *chain.Signer) (err error) {
		if what.tree != nil {
			planned := func(plan *folder.Plan, _ client.FolderQuote) {
				*v = version{thing: what, cid: plan.CID, plan: plan}
				for _, cid := range plan.Manifest.Deals() {
					v.needs = append(v.needs, cid.String())
				}
				v.needs = append(v.needs, plan.Home().CID.String())
			}
			_, v.stored, err = c.PutTree(ctx, signer, what.tree, options, planned)
			return err
		}
		data := bytes.NewReader(what.files[""])
		cid, err := client.Sum(ctx, data, data.Size())
		if err != nil {
			return err
		}
		*v = version{thing: what, cid: cid, needs: []string{cid.String()}}
		stored, err := c.Put(ctx, signer, data, data.Size(), options)
		v.stored = []*client.Stored{stored}
		return err
	}
}

func (o *owner) put(what *thing, options client.PutOptions) *version {
	o.t.Helper()
	v := &version{}
	o.must(put(what, options, v))
	return v
}

func resolve(ctx context.Context, c *client.Client, signer *chain.Signer, text string) (client.Ref, error) {
	ref, err := client.ParseRef(text)
	if err != nil {
		return ref, err
	}
	if ref.Label != "" {
		ref.Owner = signer.Address()
	}
	return c.Resolve(ctx, ref)
}

func nameSet(label, target string) command {
	return func(ctx context.Context, c *client.Client, signer *chain.Signer) error {
		name, err := c.Name(ctx, signer.Address(), label)
		if err != nil {
			return err
		}
		ref, err := resolve(ctx, c, signer, target)
		if err != nil {
			return err
		}
		_, err = c.MoveName(ctx, signer, name, ref)
		return err
	}
}

func nameMv(from, to string) command {
	return func(ctx context.Context, c *client.Client, signer *chain.Signer) error {
		return c.Rename(ctx, signer, from, to)
	}
}

func nameRm(label string, keep bool) command {
	return func(ctx context.Context, c *client.Client, signer *chain.Signer) error {
		_, err := c.DropName(ctx, signer, label, keep)
		return err
	}
}

func setRenewal(what string, epochs uint64) command {
	plan := func(c *client.Client, ctx context.Context, owner string, r client.Ref) (client.PinChange, error) {
		return c.PlanRenewal(ctx, owner, r, epochs)
	}
	return change(what, plan)
}

func cancelDeal(what string) command { return change(what, (*client.Client).PlanCancel) }

// planner is one of the client's methods that plan a change.
type planner = func(*client.Client, context.Context, string, client.Ref) (client.PinChange, error)

func change(what string, plan planner) command {
	return func(ctx context.Context, c *client.Client, signer *chain.Signer) error {
		ref, err := resolve(ctx, c, signer, what)
		if err != nil {
			return err
		}
		planned, err := plan(c, ctx, signer.Address(), ref)
		if err != nil {
			return err
		}
		return sendPlan(ctx, signer, planned)
	}
}

func sendPlan(ctx context.Context, signer *chain.Signer, plan client.PinChange) error {
	for _, msgs := range plan.Transactions {
		if _, err := signer.Send(ctx, msgs...); err != nil {
			return err
		}
	}
	return nil
}

// requireRead fetches a file, or every file of a folder, from the providers.
func (o *owner) requireRead(cid string, want *thing) {
	o.t.Helper()
	c, ctx := o.client(), o.t.Context()
	for path, data := range want.files {
		ref, err := client.ParseRef(cid)
		require.NoError(o.t, err)
		ref.Path, ref.Inside = path, path != ""
		var got []byte
		require.NoError(o.t, c.FindFile(ctx, ref, func(found *client.Copy) (err error) {
			reader := found.NewReader(ctx, 0, found.Size(), client.DefaultReadAhead)
			defer reader.Close()
			got, err = io.ReadAll(reader)
			return err
		}))
		require.True(o.t, bytes.Equal(data, got), "%s/%s has other bytes", cid, path)
	}
}
