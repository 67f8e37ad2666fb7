package node

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"

	abci "github.com/cometbft/cometbft/abci/types"
	cmtbytes "github.com/cometbft/cometbft/libs/bytes"
	cmtjson "github.com/cometbft/cometbft/libs/json"
	"github.com/cometbft/cometbft/p2p"
	coretypes "github.com/cometbft/cometbft/rpc/core/types"
	cmttypes "github.com/cometbft/cometbft/types"
	"github.com/gorilla/websocket"

	sdkerrors "github.com/cosmos/cosmos-sdk/types/errors"
)

// Port is where a Server listens.
const Port = 26657

// Server is a node's RPC port, with the methods that package chain calls.
type Server struct {
	Chain *Chain
	// StuckAt, if not zero, is the last block that the node has. CatchingUp is whether it admits to being behind.
	StuckAt    int64
	CatchingUp bool
}

// call is a JSON-RPC request. Numbers come as strings.
type call struct {
	ID     json.RawMessage
	Method string
	Params struct {
		Path   string
		Data   cmtbytes.HexBytes
		Height int64 `json:",string"`
		Tx     []byte
	}
}

// answerCache keeps results until the next block, since many workers ask the same.
type answerCache map[question]any

type question struct {
	method, path, data string
	height, latest     int64
}

// Run serves until ctx ends.
func (s *Server) Run(ctx context.Context) error {
	listener, err := net.Listen("tcp", fmt.Sprint("0.0.0.0:", Port))
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { listener.Close() })()
	server := http.Server{Handler: s, BaseContext: func(net.Listener) context.Context { return ctx }}
	return server.Serve(listener)
}

func (s *Server) height() int64 {
	if s.StuckAt != 0 {
		return s.StuckAt
	}
	return s.Chain.Height()
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if websocket.IsWebSocketUpgrade(r) {
		s.announce(w, r)
		return
	}
	var c call
	body, err := io.ReadAll(r.Body)
	if err != nil || json.Unmarshal(body, &c) != nil {
		http.Error(w, "not JSON-RPC", http.StatusBadRequest)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	if result, err := s.encoded(r.Context(), &c); err != nil {
		cause, _ := json.Marshal(err.Error()) // A string can always be encoded.
		fmt.Fprintf(w, `{"jsonrpc":"2.0","id":%s,"error":{"code":-32603,"message":"Internal error","data":%s}}`,
			c.ID, cause)
	} else {
		fmt.Fprintf(w, `{"jsonrpc":"2.0","id":%s,"result":%s}`, c.ID, result)
	}
}

func (s *Server) encoded(ctx context.Context, c *call) ([]byte, error) {
	result, err := s.cached(ctx, c)
	if err != nil {
		return nil, err
	}
	return cmtjson.Marshal(result)
}

func (s *Server) cached(ctx context.Context, c *call) (any, error) {
	q := question{c.Method, c.Params.Path, string(c.Params.Data), c.Params.Height, s.height()}
	if known, found := s.Chain.answers[q]; found {
		return known, nil
	}
	result, err := s.answer(ctx, c)
	if changes := c.Method == "broadcast_tx_sync" || c.Method == "status"; err == nil && !changes {
		s.Chain.answers[q] = result
	}
	return result, err
}

func (s *Server) answer(ctx context.Context, c *call) (result any, _ error) {
	latest, height := s.height(), c.Params.Height
	if height == 0 {
		height = latest
	}
	if c.Method == "abci_query" {
		return s.query(ctx, c.Params.Path, c.Params.Data, height)
	}
	if height < 1 || height > latest {
		return nil, fmt.Errorf("height %d must be less than or equal to the current blockchain height", height)
	}
	b := s.Chain.blocks[height-1]
	header := cmttypes.Header{ChainID: ChainID, Height: height, Time: b.Request.Time}
	switch c.Method {
	case "status":
		sync := coretypes.SyncInfo{
			LatestBlockHeight: latest, LatestBlockTime: header.Time, CatchingUp: s.StuckAt != 0 && s.CatchingUp,
		}
		return coretypes.ResultStatus{NodeInfo: p2p.DefaultNodeInfo{Network: ChainID}, SyncInfo: sync}, nil
	case "abci_info":
		return coretypes.ResultABCIInfo{Response: abci.ResponseInfo{LastBlockHeight: latest}}, nil
	case "header":
		return coretypes.ResultHeader{Header: &header}, nil
	case "block":
		data := cmttypes.Data{Txs: cmttypes.ToTxs(b.Request.Txs)}
		return coretypes.ResultBlock{Block: &cmttypes.Block{Header: header, Data: data}}, nil
	case "block_results":
		return coretypes.ResultBlockResults{Height: height, TxsResults: b.Result.TxResults}, nil
	case "broadcast_tx_sync":
		return s.broadcast(c.Params.Tx)
	default:
		return nil, errors.New("the node keeps no index, and has no method " + c.Method)
	}
}

func (s *Server) query(ctx context.Context, path string, data []byte, height int64) (any, error) {
	if height > s.height() {
		future := sdkerrors.ErrInvalidHeight.Wrap("cannot query with height in the future")
		return coretypes.ResultABCIQuery{Response: *sdkerrors.QueryResult(future, false)}, nil
	}
	response, err := s.Chain.app.Query(ctx, &abci.RequestQuery{Path: path, Data: data, Height: height})
	if err != nil {
		return nil, err
	}
	response.Height = min(response.Height, s.height())
	return coretypes.ResultABCIQuery{Response: *response}, nil
}

func (s *Server) broadcast(tx []byte) (any, error) {
	verdict, err := s.Chain.check(tx)
	if err != nil {
		return nil, err
	}
	return coretypes.ResultBroadcastTx{Code: verdict.Code, Codespace: verdict.Codespace, Log: verdict.Log}, nil
}

// announce tells a subscriber of each new block.
func (s *Server) announce(w http.ResponseWriter, r *http.Request) {
	conn, err := new(websocket.Upgrader).Upgrade(w, r, nil)
	if err != nil {
		return
	}
	defer conn.Close()
	gone, leave := context.WithCancel(r.Context())
	go func() {
		defer leave()
		for err := error(nil); err == nil; {
			_, _, err = conn.ReadMessage()
		}
	}()
	for told := s.height(); s.Chain.AwaitBlock(gone); told = s.height() {
		const event = `{"result":{"data":{"value":{"header":{"height":"%d"}}}}}`
		if s.height() > told && conn.WriteMessage(websocket.TextMessage, fmt.Appendf(nil, event, s.height())) != nil {
			return
		}
	}
}
