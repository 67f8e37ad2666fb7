package files

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/cmd/nilchaind/internal/connect"
	"github.com/nilchain/nilchain/cmd/nilchaind/internal/output"
	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/chain"
	"github.com/nilchain/nilchain/offchain/client"
	"github.com/nilchain/nilchain/offchain/dealview"
	"github.com/nilchain/nilchain/x/nilstore/crypto/mdu"
)

const (
	flagDemand  = "demand"
	flagSamples = "samples"
)

type auditResult struct {
	OK    bool        `json:"ok"`
	Deals []dealAudit `json:"deals"`
}

type dealAudit struct {
	dealview.Summary
	// Served counts the slots that passed.
	Served int         `json:"served"`
	Slots  []slotAudit `json:"slots"`
}

type slotAudit struct {
	Slot     int    `json:"slot"`
	Provider string `json:"provider"`
	OK       bool   `json:"ok"`
	Verified int    `json:"verified"`
	Problem  string `json:"problem,omitempty"`
	// Demand is the sender's demand on the slot, new or not.
	Demand *demandView `json:"demand,omitempty"`
}

type demandView struct {
	MDU uint64 `json:"mdu"`
	Row uint32 `json:"row"`
	// Deadline is 0 once it has lapsed.
	Deadline int64 `json:"deadline"`
}

func auditCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "audit CID|NAME",
		Short: "Check, slot by slot, that a file is really there and served",
		Long: `Ask the provider of every slot for random blobs of a file, or of each deal of a
folder, and check them against the chain. It fails if any slot does.

With --demand, each provider that fails must put that blob on chain. Your bond
pays for its answer. If none comes in time the bond is returned, and the slot is
refilled by another provider at the first one's expense.`,
		Example: "  nilchaind audit bafkzcib...\n  nilchaind audit bafkzcib... --samples 64 --demand",
		Args:    cobra.ExactArgs(1),
		RunE:    func(cmd *cobra.Command, args []string) error { return advise(runAudit(cmd, args[0])) },
	}
	cmd.Flags().Bool(flagDemand, false, "demand on chain a blob of each slot that fails")
	cmd.Flags().Int(flagSamples, client.DefaultAuditSamples, "how many blobs of each slot to read")
	addSizeFlag(cmd)
	addTimeoutFlag(cmd)
	connect.AddFlags(cmd)
	return cmd
}

func runAudit(cmd *cobra.Command, text string) error {
	var options client.AuditOptions
	if options.Samples, _ = cmd.Flags().GetInt(flagSamples); options.Samples < 1 {
		return fmt.Errorf("--%s must be from 1 to %d", flagSamples, client.MaxAuditSamples)
	}
	s, ref, err := dialFor(cmd, text)
	if err != nil {
		return err
	}
	defer s.close()
	var signer *chain.Signer
	if isSet(cmd, flagDemand) {
		if signer, err = connect.Signer(cmd, s.node); err != nil {
			return err
		}
		options.Owner = signer.Address()
	}
	audits, problem := s.AuditRef(cmd.Context(), ref, options)
	if len(audits) == 0 {
		return problem
	}
	result := auditResult{OK: problem == nil}
	for _, audit := range audits {
		view := dealAudit{Summary: dealview.Summarise(audit.Deal), Served: audit.Served()}
		for _, slot := range audit.Slots {
			line := slotAudit{Slot: slot.Slot, Provider: slot.Provider, OK: slot.Err == nil, Verified: slot.Verified}
			if slot.Err != nil {
				result.OK, line.Problem = false, human.CleanText(slot.Err.Error())
			}
			if signer != nil && slot.Demandable() {
				line.Demand, err = demand(cmd, s, signer, &slot)
				problem = cmp.Or(problem, err)
			}
			view.Slots = append(view.Slots, line)
		}
		result.Deals = append(result.Deals, view)
	}
	return cmp.Or(printAudit(cmd, result), problem, auditVerdict(audits, signer != nil))
}

func demand(cmd *cobra.Command, s session, signer *chain.Signer, slot *client.SlotAudit) (*demandView, error) {
	d, made, err := s.Demand(cmd.Context(), signer, slot)
	switch {
	case err != nil:
		return nil, fmt.Errorf("cannot make a demand on slot %d of deal %d: %w", slot.Slot, slot.Deal, err)
	case made:
		tell(cmd, "Demanded a blob of slot %d of deal %d, for a bond of %dunil. It is due by block %d.",
			d.Slot, d.DealId, d.Bond, d.Deadline)
	case d.Lapsed():
		tell(cmd, "Your demand on slot %d of deal %d has lapsed, so the slot is being refilled.", d.Slot, d.DealId)
	default:
		tell(cmd, "You already have a demand on slot %d of deal %d. It is due by block %d.",
			d.Slot, d.DealId, d.Deadline)
	}
	return &demandView{MDU: d.Mdu, Row: d.Row, Deadline: d.Deadline}, nil
}

func printAudit(cmd *cobra.Command, result auditResult) error {
	if output.WantsJSON(cmd) {
		return output.PrintJSON(cmd, result)
	}
	table := newTable(cmd)
	for i, deal := range result.Deals {
		if i > 0 {
			fmt.Fprintln(table)
		}
		fmt.Fprintf(table, "Deal %d: %d of %d slots are served\nSLOT\tPROVIDER\tRESULT\n",
			deal.DealID, deal.Served, deal.Width)
		for _, slot := range deal.Slots {
			outcome := "ok, " + count(slot.Verified, "blob") + " verified"
			if !slot.OK {
				outcome = "FAILED: " + slot.Problem
			}
			fmt.Fprintf(table, "%d\t%s\t%s\n", slot.Slot, human.CleanText(cmp.Or(slot.Provider, "-")), outcome)
		}
	}
	return table.Flush()
}

// auditVerdict is the command's failure, if any slot failed.
func auditVerdict(audits []client.Audit, demanded bool) error {
	failed, advice := 0, ""
	for _, audit := range audits {
		failed += len(audit.Slots) - audit.Served()
		for _, slot := range audit.Slots {
			if errors.Is(slot.Err, client.ErrPrivateEndpoint) {
				return fmt.Errorf("slot %d of deal %d could not be audited: %w", slot.Slot, slot.Deal, slot.Err)
			}
			if slot.Demandable() && !demanded {
				advice = "; --" + flagDemand + " makes a provider answer on chain or lose its slot"
			}
		}
	}
	for _, audit := range audits {
		if audit.Served() < mdu.DataSlots {
			return fmt.Errorf("%s failed, and deal %d has fewer than the %d that a read needs%s",
				count(failed, "slot"), audit.Deal.Id, mdu.DataSlots, advice)
		}
	}
	if failed > 0 {
		return fmt.Errorf("%s failed, though enough are served to read the file%s", count(failed, "slot"), advice)
	}
	return nil
}
