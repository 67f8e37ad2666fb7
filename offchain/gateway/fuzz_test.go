package gateway

import (
	"bytes"
	"context"
	"encoding/hex"
	"flag"
	"io"
	"log/slog"
	"mime"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"
	"unicode"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"cosmossdk.io/math"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/aggregator"
	"github.com/nilchain/nilchain/offchain/altda"
	"github.com/nilchain/nilchain/offchain/availability"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/internal/chaintest"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/offchain/provider"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/crypto/piece"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const fuzzToken = "a-token-for-the-fuzzer"

// servers is every kind of worker that takes requests, on a real chain that has a stored folder with a
// name, an upload under way and an available payload.
type servers struct {
	*chaintest.Chain
	// addresses are those of the gateway, the aggregator, the availability worker, the Alt-DA server, and the
	// providers of slot 3 of the folder and of the upload.
	addresses []string
	folder    piece.CID
	// origin and header are those of both MDUs of the upload, which is all zeros.
	origin, header []byte
	// batch is the Alt-DA server's commitment to "body", in hex.
	batch  string
	panics atomic.Pointer[string]
}

// Write takes the workers' logs, where the server reports a handler's panic.
func (s *servers) Write(line []byte) (int, error) {
	if bytes.Contains(line, []byte("http: panic serving")) {
		s.panics.Store(new(string(line)))
	}
	return len(line), nil
}

func writeKey(t testing.TB, home, name string, account chaintest.Account) {
	require.NoError(t, os.WriteFile(worker.KeyPath(home, name), []byte(hex.EncodeToString(account.Key.Key)), 0o600))
}

type runFunc[C any] = func(context.Context, string, C, *slog.Logger) error

func runWorker[C any](f testing.TB, log io.Writer, run runFunc[C], home string, config C, address string) {
	warnings := slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelWarn}))
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		assert.NoError(f, run(f.Context(), home, config, warnings))
	}()
	f.Cleanup(func() { <-ended })
	require.Eventually(f, func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	}, time.Minute, 10*time.Millisecond)
}

func startServers(f testing.TB) *servers {
	s, chainConfig := &servers{}, chaintest.Config{BlockTime: 300 * time.Millisecond, Accounts: 4}
	// Each port stays taken until its worker is about to start.
	var ports []net.Listener
	for i := range 4 + mdu.Slots {
		port, err := net.Listen("tcp", "127.0.0.1:0")
		require.NoError(f, err)
		if ports = append(ports, port); i >= 4 {
			chainConfig.Providers = append(chainConfig.Providers, "http://"+port.Addr().String())
		}
	}
	s.Chain = chaintest.Start(f, chainConfig)
	take := func(i int) string {
		require.NoError(f, ports[i].Close())
		s.addresses = append(s.addresses, ports[i].Addr().String())
		return ports[i].Addr().String()
	}
	front, packer, da := DefaultConfig(), aggregator.DefaultConfig(), availability.DefaultConfig()
	front.Node, front.Listen, front.AllowPrivate, front.Token, front.UploadsPerMinute = s.RPC, take(0), true, fuzzToken, 1<<20
	front.TrustedProxies = "127.0.0.1"
	home := f.TempDir()
	writeKey(f, home, Name, s.Accounts[3])
	runWorker(f, s, Run, home, front, front.Listen)

	home = f.TempDir()
	require.NoError(f, os.WriteFile(filepath.Join(home, "aggregator.token"), []byte(fuzzToken), 0o600))
	packer.Node, packer.Listen = s.RPC, take(1)
	runWorker(f, s, aggregator.Run, home, packer, packer.Listen)

	home, da.Node, da.Listen = f.TempDir(), s.RPC, ports[2].Addr().String()
	_, err := availability.Enrol(f.Context(), s.Client, s.Signer(s.Validator), home, da, "http://"+da.Listen, math.NewInt(1_000_000))
	require.NoError(f, err)
	da, err = availability.Settings().Read(home)
	require.NoError(f, err)
	runWorker(f, s, availability.Run, home, da, take(2))

	home, rollups := f.TempDir(), altda.DefaultConfig()
	writeKey(f, home, altda.Name, s.Accounts[2])
	rollups.Node, rollups.Listen, rollups.AllowPrivate = s.RPC, take(3), true
	runWorker(f, s, altda.Run, home, rollups, rollups.Listen)

	for i, p := range s.Providers {
		home, config := f.TempDir(), provider.DefaultConfig()
		config.Node, config.Operator, config.Listen, config.ChunkSize, config.AllowPrivate = s.RPC, p.Address, take(4+i), 1<<20, true
		writeKey(f, home, provider.Name, p.Worker)
		runWorker(f, s, provider.Run, home, config, config.Listen)
	}
	s.addresses = s.addresses[:4]
	s.fill(f)
	s.beginUpload(f)
	return s
}

func (s *servers) fill(f testing.TB) {
	dir, c := f.TempDir(), client.New(s.Client, client.Config{AllowPrivate: true})
	defer c.Close()
	require.NoError(f, os.WriteFile(filepath.Join(dir, "a.txt"), []byte("some text"), 0o600))
	plan := planFolder(f, dir)
	_, err := c.PutFolder(f.Context(), s.Signer(s.Accounts[0]), plan, client.PutOptions{Term: 24 * time.Hour})
	require.NoError(f, err)
	s.folder = plan.CID
	s.addProviderOf(f, 1)
	submitter, err := availability.NewClient(s.Client, availability.Options{AllowPrivate: true}).NewSubmitter(chain.SignerConfig{Keyring: s.Keyring, KeyName: s.Accounts[1].Name})
	require.NoError(f, err)
	_, err = submitter.Submit(f.Context(), []byte("a payload"))
	require.NoError(f, err)
	put, err := http.NewRequestWithContext(f.Context(), http.MethodPost, "http://"+s.addresses[3]+"/put", strings.NewReader("body"))
	require.NoError(f, err)
	response, err := http.DefaultClient.Do(put)
	require.NoError(f, err)
	defer response.Body.Close()
	commitment, err := io.ReadAll(response.Body)
	require.NoError(f, err)
	require.Equal(f, http.StatusOK, response.StatusCode, "%s", commitment)
	s.batch = hex.EncodeToString(commitment)
}

func (s *servers) addProviderOf(f testing.TB, id types.DealID) {
	found, err := s.Client.Nilstore().Deal(f.Context(), &types.QueryDealRequest{DealId: uint64(id)})
	require.NoError(f, err)
	slot := found.Deal.Slots[3]
	i := slices.IndexFunc(s.Providers, func(p chaintest.Provider) bool { return p.Address == slot.Provider || p.Address == slot.Filler() })
	s.addresses = append(s.addresses, strings.TrimPrefix(s.Providers[i].Endpoint, "http://"))
}

// beginUpload makes deal 2, whose first MDU is offered and committed, and whose second is neither.
func (s *servers) beginUpload(f testing.TB) {
	cid, err := piece.Sum(bytes.NewReader(make([]byte, 2*mdu.UserBytes)))
	require.NoError(f, err)
	m, owner := new(mdu.MDU), s.Accounts[0]
	require.NoError(f, m.Encode(msm.New(), nil))
	roots := m.Header.Roots()
	origin := &mdu.Origin{BlobRoots: m.Header.BlobRoots, Path: []piece.Node{roots.Piece}}
	s.origin = origin.Bytes()
	s.header, err = m.Header.MarshalBinary()
	require.NoError(f, err)
	created, err := s.Signer(owner).Send(f.Context(), &types.MsgCreateDeal{Owner: owner.Address, Cid: cid.String(), Epochs: 100, MaxPrice: types.Coin(math.NewInt(1 << 40))},
		&types.MsgSetName{Owner: owner.Address, Label: "site", Cid: s.folder.String()})
	require.NoError(f, err)
	s.addProviderOf(f, 2)
	sender := transfer.NewClient(transfer.Options{AllowPrivate: true})
	defer sender.Close()
	_, err = sender.Offer(f.Context(), "http://"+s.addresses[5], transfer.ShardID{Deal: 2, Slot: 3}, created.Height, origin, &m.Shards[3], func() {})
	require.NoError(f, err)
	_, err = s.Signer(owner).Send(f.Context(), &types.MsgCommitMDU{Owner: owner.Address, DealId: 2, Roots: []types.MDURoots{{CommitmentsRoot: roots.Commitments[:], PieceRoot: roots.Piece[:]}}})
	require.NoError(f, err)
}

// FuzzServers tries variations on the seeds. Without fuzzing or saved failures, it leaves those to TestServers,
// which has the same workers running.
func FuzzServers(f *testing.F) {
	_, err := os.Stat(filepath.Join("testdata", "fuzz", f.Name()))
	if err != nil && flag.Lookup("test.fuzz").Value.String() == "" {
		f.Skip("TestServers sends the seeds")
	}
	s := startServers(f)
	s.eachSeed(func(server uint8, text string, body []byte, padded uint32) { f.Add(server, text, body, padded) })
	f.Fuzz(s.send)
}

func (s *servers) testSeeds(t *testing.T) {
	s.eachSeed(func(server uint8, text string, body []byte, padded uint32) { s.send(t, server, text, body, padded) })
}

func (s *servers) eachSeed(add func(server uint8, text string, body []byte, padded uint32)) {
	const authorised = "\nAuthorization: Bearer " + fuzzToken
	for server, requests := range [][]string{
		{
			"GET /", "GET /piece/@?download&filename=a.txt\nRange: bytes=1-5\nIf-Range: x\nIf-None-Match: y", "HEAD /dir/@/a.txt\nIf-Match: *",
			"GET /dir/@/?after=a\nAccept: application/json", "GET /api/overview", "GET /api/search?q=@", "GET /api/search?q=1", "PUT /piece?duration=1d&slots=12" + authorised,
			"GET /name/~/site/a.txt?download\nRange: bytes=1-", "GET /name/~/site", "GET /api/search?q=~/site",
			"GET /api/search?q=site/a.txt", "GET /api/search?q=block+1", "GET /api/list?kind=owned&of=~&from=00",
		},
		{"POST /v1/files?slots=12" + authorised, "GET /v1/files/@" + authorised},
		{
			"POST /v1/backings\nNilchain-Terms: CgFh\nNilchain-Key: AA==\nNilchain-Signature: AA==", "PUT /v1/backings",
			"GET /v1/candidates/1/payload", "GET /v1/candidates/1/pieces/0\nRange: bytes=0-3", "PUT /v1/candidates/1/pieces/0",
		},
		{"POST /put", "POST /put/0x01", "GET /get/0x010c1234", "GET /get/0x^"},
		{
			"PUT /v1/deals/1/mdus/0/slots/3\nNil-Height: 1", "GET /v1/deals/1/mdus/0/slots/3\nRange: bytes=5-9", "GET /v1/deals/1/mdus/0/slots/3/blobs/0",
			"GET /v1/deals/1/mdus/0/header", "GET /v1/deals/1/slots/3", "PUT /v1/deals/1/pieces/3", "GET /v1/deals/1/pieces/3", "GET /v1/deals/1/pieces/3/header",
			"GET /v1/files/@/places\nNil-Height: 1", "GET /v1/files/@", "GET /healthz", "GET /v1/deals/1/mdus/0/slots/3/commitments", "POST /v1/probe",
		},
		{"GET /v1/deals/2/mdus/0/slots/3/commitments"},
	} {
		for _, request := range requests {
			add(uint8(server), request, []byte("body"), 0)
		}
	}
	add(5, "POST /v1/deals/2/mdus/1/slots/3/commitments", s.origin, uint32(len(s.origin)+mdu.ShardSize))
	add(5, "PUT /v1/deals/2/mdus/0/slots/3/header", s.header, uint32(0))
	add(4, "PUT /v1/deals/1/mdus/0/slots/3", []byte{1}, uint32(mdu.HeaderSize+mdu.ShardSize))
}

// send sends a request to one of the workers. Its text is a request line and headers, with @ for the
// folder's CID, ~ for its owner and ^ for the batch, and its body is padded with zeros. No handler may
// panic or blame itself.
func (s *servers) send(t *testing.T, server uint8, text string, body []byte, padded uint32) {
	web := &http.Client{Timeout: 2 * time.Second, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	lines := strings.Split(strings.NewReplacer("@", s.folder.String(), "~", s.Accounts[0].Address, "^", s.batch).Replace(text), "\n")
	method, target, _ := strings.Cut(lines[0], " /")
	body = append(body, make([]byte, max(0, int(padded%(2<<20))-len(body)))...)
	request, err := http.NewRequestWithContext(t.Context(), method, "http://"+s.addresses[int(server)%len(s.addresses)]+"/"+target, bytes.NewReader(body))
	if err != nil {
		return
	}
	for _, line := range lines[1:] {
		name, value, _ := strings.Cut(line, ": ")
		request.Header.Add(name, value)
	}
	// The client refuses some requests, and others may wait for a later block.
	if response, err := web.Do(request); err == nil {
		defer response.Body.Close()
		answer, _ := io.ReadAll(response.Body)
		t.Logf("%s: %s %.100q", lines[0], response.Status, answer)
		require.NotEqual(t, http.StatusInternalServerError, response.StatusCode, "%s", answer)
	}
	require.Nil(t, s.panics.Load())
}

// FuzzFileHeaders describes a file of any name and content. Both headers must be well formed, and the name
// must not lead out of the folder in which the file is saved.
func FuzzFileHeaders(f *testing.F) {
	f.Add("a.HTML", []byte(`<meta charset="x">`))
	f.Add("../café \"1\"", []byte("<?xml?><svg>"))
	f.Fuzz(func(t *testing.T, name string, head []byte) {
		_, _, err := mime.ParseMediaType(sniff(head).contentType(name))
		require.NoError(t, err)
		disposition := dispositionOf("inline", name)
		require.False(t, strings.ContainsFunc(disposition, unicode.IsControl), "%q", disposition)
		_, parameters, err := mime.ParseMediaType(disposition)
		require.NoError(t, err, "%q", disposition)
		require.False(t, strings.ContainsAny(parameters["filename"], `/\`), "%q", disposition)
	})
}
