package provider

import (
	"cmp"
	"errors"
	"log/slog"
	"path/filepath"
	"runtime"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/semaphore"

	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/internal/worker/refusal"
	"github.com/nilchain/nilchain/offchain/internal/health"
	"github.com/nilchain/nilchain/offchain/internal/repairgauges"
	"github.com/nilchain/nilchain/offchain/internal/throttle"
	"github.com/nilchain/nilchain/offchain/internal/transfer"
	"github.com/nilchain/nilchain/offchain/msm"
	"github.com/nilchain/nilchain/offchain/provider/internal/catalog"
	"github.com/nilchain/nilchain/offchain/provider/internal/chainview"
	"github.com/nilchain/nilchain/offchain/provider/internal/fees"
	"github.com/nilchain/nilchain/offchain/provider/internal/metrics"
	"github.com/nilchain/nilchain/offchain/provider/internal/offers"
	"github.com/nilchain/nilchain/offchain/provider/internal/proving"
	"github.com/nilchain/nilchain/offchain/provider/internal/refusing"
	"github.com/nilchain/nilchain/offchain/provider/internal/repair"
	"github.com/nilchain/nilchain/offchain/provider/internal/shard"
	"github.com/nilchain/nilchain/offchain/provider/internal/successor"
	"github.com/nilchain/nilchain/offchain/provider/internal/till"
	"github.com/nilchain/nilchain/offchain/provider/internal/wake"
	"github.com/nilchain/nilchain/offchain/reads"
	"github.com/nilchain/nilchain/x/nilstore/crypto/kzg"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
	"github.com/nilchain/nilchain/x/nilstore/types"
)

// wiring is what all the parts are made from.
type wiring struct {
	home      string
	config    Config
	key       worker.Key
	node      connection
	address   string
	view      *chainview.View
	committer kzg.Committer
	verifier  *shard.Verifier
	metrics   metrics.Registry
	log       *slog.Logger
}

// open wires a provider's parts. The caller closes its store.
func open(
	home string, config Config, key worker.Key, node connection, signer fees.Signer, registerer prometheus.Registerer,
	log *slog.Logger,
) (*provider, error) {
	offered, err := offers.Open(filepath.Join(home, offersDir), int(config.MaxOffered/mdu.ShardSize))
	if err != nil {
		return nil, err
	}
	w := &wiring{
		home: home, config: config, key: key, node: node, address: signer.Address(), committer: msm.New(),
		view: chainview.New(node, signer.Address()), metrics: metrics.In(registerer), log: log,
	}
	w.verifier = shard.NewVerifier(w.committer, semaphore.NewWeighted(int64(runtime.GOMAXPROCS(0))))
	p := &provider{troubles: newTroubles(), store: &store{log: log, reclaimSoon: wake.New()}}
	p.wireRepair(w, signer)
	if err := p.store.open(home, config, node.ChainID(), p.repairer); err != nil {
		return nil, err
	}
	seed, err := proving.LoadSeed(home)
	if err != nil {
		p.repairer.Stop()
		return nil, errors.Join(err, p.store.Close())
	}
	readers := p.wireReaders(w, signer.KeyAddress())
	p.scrubber = repair.NewScrubber(
		p.repairer, p.store.Notes(), uint64(config.ScrubRate), time.Duration(config.ScrubInterval))
	p.reclaimer = &reclaimer{address: w.address, node: node, view: w.view, store: p.store, offers: offered, log: log}
	p.surveyor = &surveyor{
		node: node, view: w.view, repairer: p.repairer, budget: p.budget, refuser: readers.refuser, log: log,
		troubles: p.troubles, refreshSoon: wake.New(), reclaimSoon: p.store.reclaimSoon,
		repairs: repairgauges.New(registerer),
	}
	duty := proving.Config{
		Provider: w.address, Chain: w.view, Sender: p.budget, Disks: p.store, Healer: p.repairer,
		Committer: w.committer, SweepDir: filepath.Join(home, sweepsDir), Serving: readers.busy,
		Report: p.troubles.reporter(topicProof), Metrics: w.metrics, Log: log,
	}
	p.prover = proving.NewProver(duty, seed, p.surveyor.refreshSoon.Send)
	duty.Report = p.troubles.reporter(topicDemand)
	p.answerer = proving.NewAnswerer(duty, node.demands)
	p.accuser = &accuser{mismatches: w.verifier.Mismatches(), budget: p.budget, log: log}
	p.server = &server{
		address: w.address, node: node, view: w.view, store: p.store, offers: offered, repairer: p.repairer, log: log,
		verifier: w.verifier, committer: w.committer, committing: semaphore.NewWeighted(1),
		uploads: throttle.NewGate(config.MaxUploads), readers: readers,
	}
	p.addMetrics(w.metrics, w.view)
	p.ServeMux = p.server.routes()
	p.catalog.Register(p.ServeMux)
	p.monitor = health.NewMonitor(log, append(node.checks(), p.registrationCheck(config, w.view))...)
	return p, nil
}

// wireRepair makes the repairer, with the budget and the client by which it reaches its peers.
func (p *provider) wireRepair(w *wiring, signer fees.Signer) {
	p.budget = fees.New(fees.Config{
		Reserve: time.Duration(w.config.FeeReserve), Refill: w.config.RefillFromEarnings,
		ReadBudget: w.config.ReadBudget, Chain: w.view, Signer: signer, Balance: w.node.Balance,
		Report: p.troubles.reporter(topicFees), Metrics: w.metrics, Log: w.log,
	})
	wallet := reads.NewWallet(reads.Config{
		Key: reads.DeriveKey(signer.KeyAddress(), w.key.Bytes()), Connect: reads.Connected(w.node),
		Fund: p.budget.FundReads, Low: fees.ReadingLow,
	})
	p.transfer = transfer.NewClient(transfer.Options{AllowPrivate: w.config.AllowPrivate, Payer: wallet.Payer()})
	network := &repair.HTTPNetwork{
		Provider: w.address, Chain: w.view, Client: p.transfer, Committer: w.committer, Verifier: w.verifier,
		Passes: func(deal types.DealID) transfer.Pass {
			return successor.Passes(w.key.PrivKey, w.node.ChainID(), w.address, deal)
		},
	}
	p.repairer = repair.New(repair.Config{
		Provider: w.address, Delay: time.Duration(w.config.RepairDelay), MaxRepairs: w.config.MaxRepairs,
		Chain: w.view, Sender: p.budget, Disks: p.store, Network: network, Metrics: w.metrics, Log: w.log,
	})
}

// wireReaders makes the catalog too, as each needs the other. The store is open.
func (p *provider) wireReaders(w *wiring, workerAddress string) *readers {
	r := &readers{
		successors: successor.NewDesk(w.node.ChainID(), w.address, w.view, w.node.worksFor),
		allowance:  till.NewAllowance(uint64(w.config.FreeReads)),
		all:        throttle.NewGate(w.config.MaxDownloads), unpaid: throttle.NewGate(max(w.config.MaxDownloads/2, 1)),
		bytes: w.metrics.Counters("served_bytes_total", "Bytes of blobs served, by how they were paid for.", "kind"),
		till: till.Open(till.Config{
			ChainID: w.node.ChainID(), Provider: w.address, Worker: workerAddress,
			Path: filepath.Join(w.home, vouchersFile), MaxCredit: cmp.Or(w.config.MaxReadCredit, defaultReadCredit),
			Chain: w.view, Sender: p.budget, Metrics: w.metrics, Log: w.log,
		}),
	}
	p.catalog = catalog.New(catalog.Config{
		Dir: filepath.Join(w.home, catalogDir), Chain: w.node, Transfer: p.transfer, Committer: w.committer, Log: w.log,
		Disks: p.store.Set, Admit: r.admitFile,
	})
	r.refuser = refusing.New(refusing.Config{
		Provider: w.address, List: refusal.Open(w.config.RefusalsIn(w.home)), Chain: w.view,
		Containing: p.catalog.Containing, Sender: p.budget, Report: p.troubles.reporter(topicRefusals), Log: w.log,
	})
	return r
}
