package e2e

import (
	"bytes"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/availability"
	datypes "github.com/nilchain/nilchain/x/nilstore/availability/types"
	"github.com/nilchain/nilchain/x/nilstore/crypto/stripe"
)

// One network goes through every scenario, as starting it costs more than most of them. Member 0
// commits each fault; the other three must end with all their stake.
func TestAvailability(t *testing.T) {
	t.Parallel()
	n := startDANetwork(t)
	stake := n.stake(1).Tokens

	path, payload := n.randomFile("batch", 8<<20)
	var first availability.Receipt
	n.json(&first, "da", "submit", path)
	t.Logf("8 MiB: begun after block %d, on chain in %d, final in %d", first.StartHeight, first.Height, first.FinalHeight)
	n.requirePayload(first.Root, payload)
	n.waitFor("all have attested", func() bool { return !n.candidate(first.Candidate).Open })
	require.Equal(t, []uint32{0}, n.candidate(first.Candidate).Backers)
	n.badInput(path)

	t.Log("attesters answer, even one whose disk was replaced")
	n.kill(n.workerOf(2))
	require.NoError(t, os.RemoveAll(filepath.Join(n.process(n.workerOf(2)).Home, availability.DefaultConfig().Store)))
	n.restart(n.workerOf(2))
	n.ok("tx", "availability", "challenge", strconv.FormatUint(first.Candidate, 10), n.address(1), "--stripe", "31", "--yes")
	n.challenge(first.Candidate, 2)
	n.waitChallenges()

	t.Log("a worker restores a lost piece without being asked for it")
	n.kill(n.workerOf(3))
	require.NoError(t, os.RemoveAll(filepath.Join(n.process(n.workerOf(3)).Home, availability.DefaultConfig().Store)))
	n.restart(n.workerOf(3), "--scrub-interval=1s")
	n.waitFor("the piece is back", func() bool {
		return n.metric(n.process(n.workerOf(3)).Endpoint, `nilstore_da_events_total{event="healed"}`) > 0
	})

	t.Log("the backer vanishes, and its validator is down")
	n.kill(n.workerOf(0))
	n.kill(n.validatorOf(0))
	n.requirePayload(first.Root, payload)
	got := n.runWithInput(bytes.NewReader(payload[:1<<20]), "da", "submit", "-")
	require.Zero(t, got.code, got.stderr)
	require.True(t, string(payload[:1<<20]) == n.ok("da", "get", got.stdout, "-"))

	t.Log("it has thrown its piece away, withholds one payload and encodes another wrongly")
	require.NoError(t, os.RemoveAll(filepath.Join(n.process(n.workerOf(0)).Home, availability.DefaultConfig().Store)))
	n.challenge(first.Candidate, 0)
	withheld, _ := n.code("withheld")
	withheldID := n.backDishonestly(withheld)
	forged, _ := n.code("forged")
	require.Equal(t, http.StatusUnprocessableEntity, n.push(withheldID, 1, forged.Piece(stripe.Span{First: 1, Count: 1})))
	forged.Shares[1][0][7] ^= 1
	forgedID := n.backDishonestly(forged, 1, 2, 3)
	n.waitFor("the forgery is decided", func() bool { return n.candidate(forgedID).Status != datypes.StatusPending })
	out := filepath.Join(t.TempDir(), "out")
	require.Contains(t, n.fails("da", "get", forged.Root().String(), out), "wrongly encoded")
	n.waitStatus(withheldID, datypes.StatusUnavailable)
	require.Contains(t, n.fails("da", "get", withheld.Root().String(), out), "is unavailable")
	require.NoFileExists(t, out)
	n.waitFor("the backer is jailed, a block after the verdict", func() bool { return n.stake(0).Jailed })

	mirror := n.startWatcher()
	n.waitStatus(forgedID, datypes.StatusInvalid)
	require.Contains(t, n.fails("da", "get", forged.Root().String(), out), "wrongly encoded")
	n.partlyWithheld()

	n.waitChallenges()
	// 0.1% for silence, 0.1% for withholding and 5% for fraud.
	require.Equal(t, stake.MulRaw(948).QuoRaw(1000), n.stake(0).Tokens)
	for member := 1; member < 4; member++ {
		require.Equal(t, stake, n.stake(member).Tokens)
		require.False(t, n.stake(member).Jailed)
	}

	t.Log("with one piece left, only the mirror has the payload")
	n.kill(n.workerOf(1))
	n.kill(n.workerOf(2))
	require.Contains(t, n.fails("da", "get", first.Root.String(), out), "too few shares")
	n.requirePayload(first.Root, payload, "--mirrors", mirror)
	n.waitBlocks(1)
}

func (n *daNetwork) requirePayload(root availability.Root, want []byte, flags ...string) {
	n.t.Helper()
	path := filepath.Join(n.t.TempDir(), "payload")
	n.ok(append([]string{"da", "get", "0x" + strings.ToUpper(root.String()), path}, flags...)...)
	n.requireFile(path, want)
}

func (n *daNetwork) badInput(payload string) {
	n.t.Helper()
	huge := filepath.Join(n.t.TempDir(), "huge")
	require.NoError(n.t, os.WriteFile(huge, nil, 0o600))
	require.NoError(n.t, os.Truncate(huge, availability.MaxPayload+1))
	require.Contains(n.t, n.fails("da", "submit", huge), "64 MiB")
	require.Contains(n.t, n.fails("da", "get", availability.Root{}.String(), "-"), "no payload has this root")
	n.ok("keys", "add", "poor")
	require.Contains(n.t, n.fails("da", "submit", payload, "--from", "poor"), "insufficient funds")
}

// startWatcher runs a fisherman and mirror that is no validator's, and waits until it has the first payload.
func (n *daNetwork) startWatcher() (url string) {
	n.t.Helper()
	home, listen := filepath.Join(n.t.TempDir(), "watcher"), "127.0.0.1:"+strconv.Itoa(freePorts(n.t))
	n.ok("da", "init", "--worker-home", home, "--mirror", "--listen", listen)
	cmd := n.at(home).command("da", "start", "--fisherman")
	cmd.Stderr = n.t.Output()
	require.NoError(n.t, cmd.Start())
	n.t.Cleanup(func() { _ = cmd.Wait() }) // The end of the test kills it.
	n.waitFor("the mirror has the payload", func() bool {
		response, err := http.Head("http://" + listen + "/v1/candidates/1/payload")
		return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusOK
	})
	return "http://" + listen
}

// partlyWithheld gives member 3 nothing, twice. First it rebuilds its piece itself. Then it can dial
// nobody, so it claims, and the others rebuild the piece and send it.
func (n *daNetwork) partlyWithheld() {
	n.t.Helper()
	coded, payload := n.code("rebuilt")
	n.waitStatus(n.backDishonestly(coded, 1, 2), datypes.StatusAvailable)
	n.requirePayload(coded.Root(), payload)

	n.kill(n.workerOf(3))
	n.restart(n.workerOf(3), "--allow-private-endpoints=false")
	coded, _ = n.code("claimed")
	id := n.backDishonestly(coded, 1, 2)
	n.waitStatus(id, datypes.StatusAvailable)
	require.NotEmpty(n.t, n.candidate(id).Claimed, "it has claimed")
	require.Zero(n.t, n.candidate(id).ClaimedPower, "and withdrawn its claim")
}
