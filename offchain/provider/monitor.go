package provider

import (
	"context"

	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/internal/health"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// mostOverbooking is how many times the room on its disks a provider may offer, since disks can be added as it fills.
const mostOverbooking = 2

const notRegistered = "it is not registered; run `nilchaind provider init`"

// newMonitor checks what the provider will need for the next slot or proof. It comes after the routes and the disks.
func (p *provider) newMonitor() *health.Monitor {
	endpoint := health.NewEndpoint(p.ServeMux, p.config.AllowPrivate)
	registration := func(ctx context.Context) error {
		response, err := p.chain.Nilstore().Provider(ctx, &types.QueryProviderRequest{Address: p.address})
		if chain.IsNotFound(err) {
			return health.Problem(notRegistered)
		}
		if err != nil {
			return err
		}
		record := &response.Provider
		if record.Status == types.ProviderLeft {
			return health.Problem("it has left; run `nilchaind provider init` to register again")
		}
		if err := checkRoom(record, p.disks.Room()); err != nil || p.config.SkipEndpointCheck {
			return err
		}
		return endpoint.Reach(ctx, record.Endpoint)
	}
	return health.NewMonitor(p.log,
		health.NewNode(p.chain).Check(),
		health.Key(p.chain, p.signer, proofGas, types.ProviderWorkerMessages()),
		health.Check{Subject: "its registration", Interval: health.Seldom, Run: registration},
	)
}

// checkRoom compares what a provider has promised with the bytes that its disks could hold.
func checkRoom(record *types.Provider, room uint64) error {
	switch {
	case record.Used > room:
		return health.Problem("its disks cannot hold the %s of slots that it has been given; add a disk",
			human.FormatSize(record.Used))
	case record.Capacity/mostOverbooking > room:
		return health.Problem("it offers %s, over twice what its disks can hold; add a disk, or lower its capacity",
			human.FormatSize(record.Capacity))
	}
	return nil
}
