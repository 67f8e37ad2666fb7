package provider

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"os"
	"slices"
	"sync"

	"cosmossdk.io/math"

	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/query"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/enrolment"
	"github.com/nilchain/nilchain/offchain/internal/health"
	"github.com/nilchain/nilchain/offchain/internal/httpserver"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/provider/internal/catalog"
	"github.com/nilchain/nilchain/offchain/provider/internal/chainview"
	"github.com/nilchain/nilchain/offchain/provider/internal/fees"
	"github.com/nilchain/nilchain/offchain/provider/internal/proving"
	"github.com/nilchain/nilchain/offchain/provider/internal/repair"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

const (
	// catalogDir, in the home, has the catalog of aggregates.
	catalogDir = "catalog"
	// offersDir has the shards that wait for their headers.
	offersDir = "offers"
	// sweepsDir has the sweeps that wait to be opened, and vouchersFile the vouchers that wait to be redeemed.
	sweepsDir, vouchersFile = "sweeps", "vouchers.json"
)

// Run is a provider with its files in home. It returns nil once ctx has ended and it has stopped.
func Run(ctx context.Context, home string, config Config, log *slog.Logger) error {
	if err := config.Validate(); err != nil {
		return err
	}
	key, err := worker.LoadKey(home, Name)
	if errors.Is(err, os.ErrNotExist) {
		return notAHome(home)
	} else if err != nil {
		return err
	}
	err = serve(ctx, home, config, key, log)
	if ctx.Err() != nil && errors.Is(err, ctx.Err()) {
		err = nil
	}
	return err
}

func serve(ctx context.Context, home string, config Config, key worker.Key, log *slog.Logger) error {
	client, signer, err := config.Connect(ctx, key, log)
	if err != nil {
		return err
	}
	defer client.Close()
	server, err := httpserver.Listen(home, config.ServerConfig, log)
	if err != nil {
		return err
	}
	defer server.Close()
	p, err := open(home, config, key, liveNode{client, signer}, signer, server.Metrics, log)
	if err != nil {
		return err
	}
	log.Info("starting the provider", "address", signer.Address(), "key", signer.KeyAddress(),
		"chain_id", client.ChainID(), "node", client.Node())
	return errors.Join(server.Run(ctx, p), p.store.Close())
}

// connection is what the parts need of a node.
type connection interface {
	chainview.Node
	ChainID() string
	Status(ctx context.Context) (chain.Status, error)
	Balance(ctx context.Context, address string) (math.Int, error)
	// demands lists the provider's open demands.
	demands(ctx context.Context) ([]types.Demand, error)
	// worksFor reports whether a key may attest for a provider.
	worksFor(ctx context.Context, key, provider string) (bool, error)
	// checks are of the health of the node and the worker's key.
	checks() []health.Check
}

type liveNode struct {
	*chain.Client
	signer *chain.Signer
}

func (n liveNode) demands(ctx context.Context) ([]types.Demand, error) {
	read := func(ctx context.Context, page *query.PageRequest) ([]types.Demand, *query.PageResponse, error) {
		request := &types.QueryDemandsRequest{Address: n.signer.Address(), Pagination: page}
		response, err := n.Nilstore().Demands(ctx, request)
		return response.GetDemands(), response.GetPagination(), err
	}
	return chain.All(ctx, n.Client, read)
}

func (n liveNode) worksFor(ctx context.Context, key, provider string) (bool, error) {
	lacking, err := enrolment.Ungranted(ctx, n.Client, provider, key, []string{sdk.MsgTypeURL(&types.MsgAttestSlot{})})
	return len(lacking) == 0, err
}

func (n liveNode) checks() []health.Check {
	// A key from before there were refusals is asked for that grant only once it needs it.
	needed := slices.DeleteFunc(types.ProviderWorkerMessages(), func(url string) bool {
		return url == sdk.MsgTypeURL(&types.MsgRefuseDeal{})
	})
	key := health.Key(n.Client, n.signer, fees.ProofGas, needed)
	return []health.Check{health.NewNode(n.Client).Check(), key}
}

// provider is the running worker, which does nothing but through its parts.
type provider struct {
	*http.ServeMux
	troubles  *troubles
	store     *store
	transfer  *transfer.Client
	server    *server
	surveyor  *surveyor
	reclaimer *reclaimer
	budget    *fees.Budget
	repairer  *repair.Repairer
	scrubber  *repair.Scrubber
	prover    *proving.Prover
	answerer  *proving.Answerer
	accuser   *accuser
	catalog   *catalog.Catalog
	monitor   *health.Monitor
}

// Run implements httpserver.Service. No fault of the node, the peers or the disk ends it.
func (p *provider) Run(ctx context.Context) error {
	defer p.transfer.Close()
	defer p.repairer.Stop()
	var loops sync.WaitGroup
	for _, loop := range []func(context.Context){
		p.surveyor.run, p.prover.Run, p.answerer.Run, p.scrubber.Run, p.repairer.RebuildLost, p.reclaimer.run,
		p.budget.Run, p.accuser.run, p.catalog.Run, p.monitor.Run, p.server.readers.till.Run,
		p.server.readers.refuser.Run,
	} {
		loops.Go(func() { loop(ctx) })
	}
	loops.Wait()
	return nil
}

// Health implements httpserver.Service.
func (p *provider) Health() error { return p.monitor.Err(p.troubles.err(p.store.problems())) }
