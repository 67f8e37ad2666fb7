package store

import (
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/pack"
)

// maxListed bounds the findings that are listed. All are counted.
const maxListed = 10_000

type checkResult struct {
	pack.CheckStats
	Damage []finding         `json:"damage"`
	Repair *pack.RepairStats `json:"repair,omitempty"`
}

// finding is a pack.Damage with its keys in hex.
type finding struct {
	Kind  string `json:"kind"`
	Key   string `json:"key,omitempty"`
	From  string `json:"from,omitempty"`
	To    string `json:"to,omitempty"`
	File  string `json:"file,omitempty"`
	Error string `json:"error"`

	subject string
}

func checkCommand(flags *commonFlags) *cobra.Command {
	var repair bool
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Verify every object, and fail if any is damaged",
		Long: "Verify every object, and fail if any is damaged. The worker may be running.\n" +
			"A provider heals damaged objects from its peers by itself.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			err := flags.with(cmd, pack.Options{ReadOnly: !repair}, func(s *pack.Store) error {
				return check(cmd, flags, s, repair)
			})
			if errors.Is(err, pack.ErrLocked) {
				return fmt.Errorf("%w, which repairs it by itself; leave out --repair, or stop the worker first", err)
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&repair, "repair", false,
		"First rebuild a damaged control file or map (the worker must be stopped)")
	return cmd
}

func check(cmd *cobra.Command, flags *commonFlags, s *pack.Store, repair bool) error {
	result := checkResult{Damage: []finding{}}
	if repair {
		stats, err := s.Repair(cmd.Context())
		if err != nil {
			return err
		}
		result.Repair = &stats
	}
	var err error
	result.CheckStats, err = s.Check(cmd.Context(), func(d pack.Damage) {
		if len(result.Damage) < maxListed {
			result.Damage = append(result.Damage, describe(d))
		}
	})
	if err != nil {
		return err
	}
	if err := flags.show(cmd, result, result.text()); err != nil || result.Damaged == 0 {
		return err
	}
	return fmt.Errorf("%w: %d damaged", pack.ErrCorrupt, result.Damaged)
}

func describe(d pack.Damage) finding {
	f := finding{
		Key: hex.EncodeToString(d.Key), From: hex.EncodeToString(d.From), To: hex.EncodeToString(d.To),
		File: d.File, Error: d.Err.Error(),
	}
	switch {
	case d.Key != nil:
		f.Kind, f.subject = "object", "object "+keyText(d.Key, "")
	case d.File != "":
		f.Kind, f.subject = "archive", "archive file "+d.File
	default:
		f.Kind, f.subject = "map", "keys from "+keyText(d.From, "the start")+" to "+keyText(d.To, "the end")
	}
	return f
}

// keyText quotes a key that is plain ASCII and gives any other in hex.
func keyText(key []byte, none string) string {
	if key == nil {
		return none
	}
	if slices.ContainsFunc(key, func(b byte) bool { return b < ' ' || b > '~' }) {
		return "0x" + hex.EncodeToString(key)
	}
	return strconv.Quote(string(key))
}

func (r checkResult) text() string {
	var lines []string
	if r.Repair != nil && r.Repair.Nodes > 0 {
		lines = append(lines, fmt.Sprintf("rebuilt %d map nodes holding %d objects", r.Repair.Nodes, r.Repair.Objects))
	}
	for _, f := range r.Damage {
		lines = append(lines, human.CleanText(f.subject+": "+f.Error))
	}
	if more := r.Damaged - int64(len(r.Damage)); more > 0 {
		lines = append(lines, fmt.Sprintf("and %d more", more))
	}
	return strings.Join(
		append(lines, fmt.Sprintf("checked %d objects (%s): %d damaged", r.Objects, size(r.Bytes), r.Damaged)), "\n")
}
