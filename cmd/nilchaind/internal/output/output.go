// Package output prints a command's result as --output asks.
package output

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
)

// Format is the value of --output.
type Format string

// The formats.
const (
	Text Format = "text"
	JSON Format = "json"
)

const flagName = "output"

// AddFlag adds --output to a command that does not get it with the SDK's flags.
func AddFlag(cmd *cobra.Command) *Format {
	f := Text
	cmd.Flags().VarP(&f, flagName, "o", "Output format (text|json)")
	return &f
}

func (f *Format) String() string { return string(*f) }

// Type implements pflag.Value.
func (*Format) Type() string { return "string" }

// Set implements pflag.Value.
func (f *Format) Set(value string) error {
	chosen := Format(strings.ToLower(strings.TrimSpace(value)))
	if chosen != Text && chosen != JSON {
		return errors.New("use text or json")
	}
	*f = chosen
	return nil
}

// Print writes result as JSON or as its own text.
func (f *Format) Print(w io.Writer, result fmt.Stringer) error {
	if *f == JSON {
		return writeJSON(w, result)
	}
	_, err := fmt.Fprintln(w, result)
	return err
}

// WantsJSON reports whether the command has --output, and that is json.
func WantsJSON(cmd *cobra.Command) bool {
	flag := cmd.Flag(flagName)
	return flag != nil && strings.EqualFold(flag.Value.String(), string(JSON))
}

// PrintJSON prints a result on one line of the command's standard output.
func PrintJSON[T any](cmd *cobra.Command, result T) error {
	return writeJSON(cmd.OutOrStdout(), result)
}

func writeJSON[T any](w io.Writer, result T) error { return json.NewEncoder(w).Encode(result) }

// ExitIncomplete is the exit status of a command that has done only a part of its job.
const ExitIncomplete = 3

// IncompleteError is the error of such a command, which has printed its result.
type IncompleteError struct{ Lack string }

func (e *IncompleteError) Error() string { return e.Lack }
