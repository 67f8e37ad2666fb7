package chain

import (
	"fmt"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cosmos/gogoproto/proto"

	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/x/authz"
)

// Result describes a transaction that succeeded.
type Result struct {
	// Height is the block that holds it.
	Height int64
	// Hash is its SHA-256 in upper-case hex, as CometBFT prints it.
	Hash    string
	GasUsed int64
	Fee     sdk.Coins
	Events  []abci.Event

	data    []byte
	granted bool
}

// Response decodes the response to the message at that index of Send's.
func (r *Result) Response(index int, into proto.Message) error {
	responses, err := r.responses()
	if err != nil {
		return fmt.Errorf("the responses of transaction %s: %w", r.Hash, err)
	}
	if index < 0 || index >= len(responses) {
		return fmt.Errorf("transaction %s has %d responses and none at index %d", r.Hash, len(responses), index)
	}
	return proto.Unmarshal(responses[index], into)
}

func (r *Result) responses() ([][]byte, error) {
	var data sdk.TxMsgData
	if err := data.Unmarshal(r.data); err != nil {
		return nil, err
	}
	var responses [][]byte
	for _, response := range data.MsgResponses {
		if !r.granted {
			responses = append(responses, response.Value)
			continue
		}
		var exec authz.MsgExecResponse
		if err := exec.Unmarshal(response.Value); err != nil {
			return nil, err
		}
		responses = append(responses, exec.Results...)
	}
	return responses, nil
}
