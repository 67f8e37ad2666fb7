// Package hook is where the market's providers differ from honest ones. A patch has the real provider ask it.
package hook

// Provider is what one has been changed to do.
type Provider interface {
	// Lacks reports whether it has thrown a shard away. It then rebuilds that for each sweep, if it Rebuilds.
	Lacks(deal, mdu uint64) bool
	Rebuilds() bool
	// Serves reports whether it would send a shard to an address, and whether for nothing.
	Serves(deal, mdu uint64, remoteAddress string) (would, free bool)
	// Served is told what it has sent.
	Served(remoteAddress string, blobs uint64)
}

// Providers has those that have been changed, by address.
var Providers = map[string]Provider{}
