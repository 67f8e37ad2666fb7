package worker

import (
	"context"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/nilchain/nilchain/x/nilstore/types"
)

// RepairGauges show what needs repair in the whole network.
type RepairGauges struct{ suspect, stalled, wanted prometheus.Gauge }

// NewRepairGauges registers the gauges, which stay at zero until Update.
func NewRepairGauges(registry prometheus.Registerer) *RepairGauges {
	gauge := func(name, help string) prometheus.Gauge {
		return promauto.With(registry).NewGauge(prometheus.GaugeOpts{Name: "nilstore_network_" + name, Help: help})
	}
	return &RepairGauges{
		suspect: gauge("suspect_slots", "Slots whose providers have missed too many proofs."),
		stalled: gauge("stalled_deals", "Deals with too few slots in good standing to rebuild the others."),
		wanted:  gauge("wanted_slots", "Slots that wait in the repair queue for a provider."),
	}
}

// Update reads the counts from the chain.
func (g *RepairGauges) Update(ctx context.Context, queries types.QueryClient) error {
	response, err := queries.Repairs(ctx, &types.QueryRepairsRequest{})
	if err != nil {
		return err
	}
	g.suspect.Set(float64(response.Repairs.SuspectSlots))
	g.stalled.Set(float64(response.Repairs.StalledDeals))
	g.wanted.Set(float64(response.Repairs.WantedSlots))
	return nil
}
