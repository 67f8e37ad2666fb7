package devnet

import (
	"crypto/rand"
	"path/filepath"

	"github.com/nilchain/nilchain/offchain/gateway"
)

var gatewayRole = role{
	name:     gateway.Name,
	command:  []string{gateway.Name, "start"},
	ports:    []string{portHTTP},
	count:    func(shape) int { return 1 },
	settings: settingsFor(gateway.Settings()),
	setUp:    setUpGateway,
}

func setUpGateway(l *layout, m *member) (err error) {
	config := gateway.DefaultConfig()
	if config.ChainConfig, err = l.addPayer(m); err != nil {
		return err
	}
	config.Listen, config.Token, config.DailyBudget = m.hostPort(portHTTP), rand.Text(), operatorBalance/100
	config.Aggregator, config.AggregatorToken = l.aggregatorAccess(l.dir)
	return gateway.Settings().Write(l.home(m), config)
}

// gatewayAccess returns the address and token of the gateway among the homes in dir.
func (p *plan) gatewayAccess(dir string) (url, token string) {
	for _, m := range p.withRole(gateway.Name) {
		// A gateway whose settings are spoilt has already said so.
		config, _ := gateway.Settings().Read(filepath.Join(dir, m.Name))
		return m.url(portHTTP), config.Token
	}
	return "", ""
}
