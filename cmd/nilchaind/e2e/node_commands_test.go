package e2e

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// sendEveryKind leaves something for each query to find, and returns the words
// that stand for it in nodeQueries.
func sendEveryKind(n *soloNode) *strings.Replacer {
	const sendURL = "/cosmos.bank.v1beta1.MsgSend"
	n.ok("keys", "add", "bob")
	operator, bob := n.text("keys", "show", "operator", "-a"), n.text("keys", "show", "bob", "-a")
	first, second := n.text("keys", "show", "operator", "-a", "--bech", "val"), n.text("keys", "show", "bob", "-a", "--bech", "val")

	hash := n.tx("bank", "send", "operator", bob, "5000000unil")
	// Its stake is too small for the chain to need its votes.
	n.tx("staking", "create-validator", n.tempFile(`{
		"pubkey": {"@type": "/cosmos.crypto.ed25519.PubKey", "key": "UQu06BSCazQpj/qulBkFgrbIbVbwEtNV1Ps2/EVMZag="},
		"amount": "1000unil", "moniker": "second", "min-self-delegation": "1",
		"commission-rate": "0.1", "commission-max-rate": "0.2", "commission-max-change-rate": "0.01"}`), "--from", "bob")
	n.tx("staking", "delegate", first, "2000unil", "--unordered", "--timeout-duration", "5m")
	n.tx("staking", "unbond", first, "300unil")
	n.tx("staking", "redelegate", first, second, "400unil")
	n.tx("distribution", "withdraw-rewards", first, "--commission")
	n.tx("authz", "grant", bob, "generic", "--msg-type", sendURL)
	n.tx("authz", "exec", n.tempFile(n.ok("tx", "bank", "send", operator, bob, "1unil", "--generate-only")), "--from", "bob")
	n.tx("distribution", "community-pool-spend-proposal", "bob", "1unil", "--title", "Pay", "--summary", "s", "--deposit", "10000000unil")
	n.tx("gov", "vote", "1", "no")
	n.tx("nilstore", "register-provider", "https://a.example", "1GiB", "1000000000unil", "--sign-mode", "amino-json")
	n.tx("nilstore", "update-provider", "--capacity", "2GiB")
	require.Contains(n.t, n.fails("tx", "slashing", "unjail", "--yes"), "not jailed")

	return strings.NewReplacer("$OPERATOR", operator, "$BOB", bob, "$FIRST", first, "$SECOND", second,
		"$HASH", hash, "$CONS", n.text("comet", "show-address"), "$CID", n.text("cid", n.config("genesis.json")))
}

// nodeQueries gives a part of what each query prints as JSON or, after "!", of
// its error.
var nodeQueries = map[string]string{
	"auth account bob":                                 "$BOB",
	"auth account-info bob":                            `"sequence":"2"`,
	"auth accounts":                                    "$BOB",
	"auth address-by-acc-num 0":                        "$OPERATOR",
	"auth address-bytes-to-string 0x00FF":              `"nil1qrl`,
	"auth address-string-to-bytes $BOB":                "address_bytes",
	"auth bech32-prefix":                               `"nil"`,
	"auth module-account nilstore":                     `"permissions":[]`,
	"auth module-accounts":                             "fee_collector",
	"auth params":                                      "tx_sig_limit",
	"authz grants operator bob":                        "MsgSend",
	"authz grants-by-grantee bob":                      "MsgSend",
	"authz grants-by-granter operator":                 "MsgSend",
	"availability candidate 1":                         "!candidate 1",
	"availability candidates":                          `"candidates":[]`,
	"availability challenges":                          `"challenges":[]`,
	"availability duties operator":                     `"open":[]`,
	"availability params":                              "retention_blocks",
	"availability set":                                 "$OPERATOR",
	"availability worker operator":                     "!a worker of",
	"availability workers":                             `"workers":[]`,
	"bank balance bob unil":                            `"4999001"`,
	"bank balances bob":                                `"4999001"`,
	"bank denom-metadata unil":                         `"NIL"`,
	"bank denom-metadata-by-query-string --denom unil": `"NIL"`,
	"bank denom-owners unil":                           "$BOB",
	"bank denom-owners-by-query --denom unil":          "$BOB",
	"bank denoms-metadata":                             `"NIL"`,
	"bank params":                                      `"default_send_enabled":true`,
	"bank send-enabled":                                `"send_enabled":[]`,
	"bank spendable-balance bob unil":                  `"4999001"`,
	"bank spendable-balances bob":                      `"4999001"`,
	"bank total-supply":                                `"unil"`,
	"bank total-supply-of unil":                        `"unil"`,
	"block 2":                                          `"height":"2"`,
	"block-results 2":                                  `"height":2`,
	"blocks --query block.height=2":                    `"total_count":"1"`,
	"comet-validator-set":                              "$CONS",
	"consensus comet block-by-height 2":                `"height":"2"`,
	"consensus comet block-latest":                     soloChainID,
	"consensus comet node-info":                        `"app_name":"nilchaind"`,
	"consensus comet syncing":                          `"syncing":false`,
	"consensus comet validator-set":                    "$CONS",
	"consensus comet validator-set-by-height 2":        "$CONS",
	"consensus params":                                 `"max_gas":"100000000"`,
	"distribution commission operator":                 `"unil"`,
	"distribution community-pool":                      `"unil"`,
	"distribution delegator-validators --delegator-address operator":  "$SECOND",
	"distribution delegator-withdraw-address --delegator-address bob": "$BOB",
	"distribution params":                                 `"0.020000000000000000"`,
	"distribution rewards operator":                       "$FIRST",
	"distribution rewards-by-validator operator operator": `"unil"`,
	"distribution slashes operator 0 100":                 `"slashes":[]`,
	"distribution validator-distribution-info $FIRST":     "$OPERATOR",
	"distribution validator-outstanding-rewards $FIRST":   `"unil"`,
	"gov constitution":                                    `"constitution":""`,
	"gov deposit 1 operator":                              `"10000000"`,
	"gov deposits 1":                                      `"10000000"`,
	"gov params":                                          `"voting_period":"172800s"`,
	"gov proposal 1":                                      "MsgCommunityPoolSpend",
	"gov proposals --voter operator":                      `"title":"Pay"`,
	"gov tally 1":                                         `"yes_count":"0"`,
	"gov vote 1 operator":                                 "VOTE_OPTION_NO",
	"gov votes 1":                                         "VOTE_OPTION_NO",
	"mint annual-provisions":                              `"annual_provisions":"13`,
	"mint inflation":                                      `"inflation":"0.13`,
	"mint params":                                         `"unil"`,
	"nilstore challenge operator":                         `"challenge":null`,
	"nilstore deal 1":                                     "!no such deal",
	"nilstore deals --owner bob":                          `"deals":[]`,
	"nilstore demands operator":                           `"demands":[]`,
	"nilstore epoch":                                      `"number":"1"`,
	"nilstore history":                                    `"segments":"0"`,
	"nilstore holdings operator --filling":                `"holdings":[]`,
	"ibc channel channels":                                `"channels":[]`,
	"ibc client params":                                   `"allowed_clients"`,
	"ibc client self-consensus-state":                     `"next_validators_hash"`,
	"ibc client states":                                   `"client_states":[]`,
	"ibc connection connections":                          "connection-localhost",
	"ibc-transfer denoms":                                 `"denoms":[]`,
	"ibc-transfer params":                                 `"send_enabled":true`,
	"ibc-transfer total-escrow unil":                      `"amount":"0"`,
	"nilstore inclusions $CID":                            `"inclusions":[]`,
	"nilstore mdu 1 0":                                    "!deal 1",
	"nilstore window 1 0":                                 "!no such deal",
	"nilstore reads bob":                                  `"keys":[]`,
	"nilstore reading-key 1":                              "!reading key 1",
	"nilstore sweep operator":                             `"shards":[]`,
	"nilstore renewals bob":                               `"per_epoch"`,
	"nilstore name bob site":                              "!not found",
	"nilstore names bob":                                  `"names"`,
	"nilstore name-versions bob":                          `"versions"`,
	"nilstore pin bob --label absent":                     "!pin",
	"nilstore pins bob":                                   `"pins"`,
	"nilstore pinned-deals 1":                             `"deals":[]`,
	"nilstore deal-pins 1":                                `"pins":[]`,
	"nilstore folders bob":                                `"folders"`,
	"nilstore mdus 1":                                     "!no such deal",
	"nilstore params":                                     "epoch_blocks",
	"nilstore provider operator":                          `"capacity":"2147483648"`,
	"nilstore providers":                                  `"proofs_accepted":"0"`,
	"nilstore quote 8MiB 10":                              `"mdus":"2"`,
	"nilstore repairs":                                    `"stalled_deals":"0"`,
	"nilstore segment 0":                                  "!not found",
	"nilstore segment-at 1":                               "!in no history segment",
	"nilstore segments":                                   `"segments":[]`,
	"nilstore verify-inclusion 1 00":                      "!no such deal",
	"slashing params":                                     `"0.050000000000000000"`,
	"slashing signing-info $CONS":                         `"tombstoned":false`,
	"slashing signing-infos":                              "$CONS",
	"staking delegation operator bob":                     `"amount":"400"`,
	"staking delegations operator":                        "$SECOND",
	"staking delegations-to bob":                          "$OPERATOR",
	"staking delegator-validator operator $SECOND":        `"moniker":"second"`,
	"staking delegator-validators operator":               `"moniker":"second"`,
	"staking historical-info 2":                           "$FIRST",
	"staking params":                                      `"bond_denom":"unil"`,
	"staking pool":                                        `"bonded_tokens":"1000001300"`,
	"staking redelegation operator $FIRST $SECOND":        `"balance":"400"`,
	"staking unbonding-delegation operator $FIRST":        `"balance":"300"`,
	"staking unbonding-delegations operator":              `"balance":"300"`,
	"staking unbonding-delegations-from $FIRST":           `"balance":"300"`,
	"staking validator bob":                               `"moniker":"second"`,
	"staking validators --status BOND_STATUS_BONDED":      `"moniker":"solo"`,
	"tx $HASH":                                            "MsgSend",
	"txs --query transfer.recipient='$BOB'":               "$HASH",
	"upgrade applied v2":                                  `"height":"0"`,
	"upgrade authority":                                   `"nil1`,
	"upgrade module-versions nilstore":                    `"nilstore"`,
	"upgrade plan":                                        `"plan":null`,
	"wait-tx $HASH":                                       `"code":0`,
}

// leafCommands lists the commands below path, as shell completion sees them.
func leafCommands(n *soloNode, path ...string) (leaves []string) {
	out, err := nilchaind(n.t.Context(), slices.Concat([]string{"__complete"}, path, []string{""})...).Output()
	require.NoError(n.t, err)
	for line := range strings.Lines(string(out)) {
		name, _, isCommand := strings.Cut(line, "\t")
		if !isCommand || strings.HasPrefix(name, "-") {
			continue
		}
		sub := append(slices.Clone(path), name)
		if command := strings.Join(sub[1:], " "); isMenu(command) {
			leaves = append(leaves, leafCommands(n, sub...)...)
		} else {
			leaves = append(leaves, command)
		}
	}
	return leaves
}

func isMenu(command string) bool {
	return slices.Contains([]string{
		"auth", "authz", "availability", "bank", "consensus", "consensus comet", "distribution", "gov", "mint", "nilstore", "slashing", "staking", "upgrade",
	}, command)
}

func TestNodeAnswersEveryQuery(t *testing.T) {
	t.Parallel()
	n := newSoloValidator(t)
	n.edit("genesis.json", `"historical_entries": 100`, `"historical_entries": 10000`)
	defer n.start(3)()
	words := sendEveryKind(n)
	require.Contains(t, n.ok("status", "--output", "json"), `"network":"`+soloChainID+`"`)

	untried := leafCommands(n, "query")
	require.Contains(t, untried, "consensus comet syncing")
	for line, want := range nodeQueries {
		untried = slices.DeleteFunc(untried, func(command string) bool { return strings.HasPrefix(line+" ", command+" ") })
		got := n.run(strings.Fields("query " + words.Replace(line) + " --output json")...)
		if want, fails := strings.CutPrefix(want, "!"); fails {
			assert.Equal(t, 1, got.code, line)
			assert.Contains(t, got.stderr, want, line)
			continue
		}
		assert.True(t, got.code == 0 && json.Valid([]byte(got.stdout)), "%s: %+v", line, got)
		assert.Contains(t, got.stdout, words.Replace(want), line)
	}
	require.Empty(t, untried, "add these to nodeQueries")
}
