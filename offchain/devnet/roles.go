package devnet

// roles lists what a devnet runs, in the order in which homes are set up and
// ports given out. A role can use the members of those before it.
var roles = []role{
	validatorRole,
	providerRole,
	aggregatorRole,
	archiverRole,
	daRole,
	gatewayRole,
	s3Role,
	altDARole,
}

// role is a kind of process.
type role struct {
	name string
	// command is what follows the binary's name, without --home.
	command []string
	// ports names the ports that each member listens on. A worker with one
	// called portHTTP is ready when /healthz answers there.
	ports []string
	// params are defaults for --param that make the role quick to watch.
	params []string
	// settings is nil for a validator.
	settings settingsFile
	count    func(shape) int
	// setUp writes a member's home, and adds what it needs to the genesis.
	setUp func(*layout, *member) error
}
