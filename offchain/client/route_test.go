package client_test

import (
	"bytes"
	"regexp"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

func (n *network) testRoute(t *testing.T) {
	data := sparse(t, mdu.UserBytes+100)
	cid := n.put(t, data).CID
	route, err := n.client(t, patient).Route(t.Context(), cid)
	require.NoError(t, err)
	offline := client.New(nil, client.Config{AllowPrivate: true, Timeout: patient})
	defer offline.Close()
	read := func(route []byte) error {
		file, err := offline.OpenRoute(cid, route)
		if err != nil {
			return err
		}
		got := make([]byte, len(data))
		_, err = file.ReadAt(t.Context(), got, 0)
		require.True(t, err != nil || bytes.Equal(data, got), "it gave other bytes")
		return err
	}
	require.NoError(t, read(route))
	for field, value := range map[string]string{"Version": `2`, "Deal": `999`, "piece": zeros, "commitments": zeros} {
		changed := regexp.MustCompile(`"`+field+`":[^,}]+`).ReplaceAll(route, []byte(`"`+field+`":`+value))
		require.Error(t, read(changed), field)
	}
	require.Error(t, read(route[:len(route)/2]))
}

const zeros = `"0000000000000000000000000000000000000000000000000000000000000000"`
