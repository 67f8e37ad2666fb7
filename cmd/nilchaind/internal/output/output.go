// Package output is the --output flag of the commands that need no chain.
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

// AddFlag adds --output to a command.
func AddFlag(cmd *cobra.Command) *Format {
	f := Text
	cmd.Flags().VarP(&f, "output", "o", "Output format (text|json)")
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
		return json.NewEncoder(w).Encode(result)
	}
	_, err := fmt.Fprintln(w, result)
	return err
}
