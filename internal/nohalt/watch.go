package nohalt

import (
	"fmt"
	"strings"

	"cosmossdk.io/log"
)

// Watch returns a logger that discards everything but the faults that Try has kept from halting the
// chain, which it hands to report.
func Watch(report func(fault string)) log.Logger { return watcher{log.NewNopLogger(), report} }

type watcher struct {
	log.Logger
	report func(string)
}

func (w watcher) With(...any) log.Logger { return w }

func (w watcher) Error(message string, details ...any) {
	if strings.HasPrefix(message, FaultMark) {
		w.report(fmt.Sprint(message, " ", details))
	}
}
