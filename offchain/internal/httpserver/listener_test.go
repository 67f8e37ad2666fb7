package httpserver

import (
	"net/netip"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nilchain/nilchain/offchain/internal/httpapi"
)

func TestATrustedProxyMayHaveAllConnections(t *testing.T) {
	proxies := httpapi.Proxies{netip.MustParsePrefix("192.0.2.1/32")}
	for remote, want := range map[string]int{"192.0.2.1:5": 8, "192.0.2.2:5": 2} {
		l := &limitedListener{limit: 8, proxies: &proxies, bySource: map[netip.Prefix]int{}}
		admitted := 0
		for l.admit(l.sourceOf(remote)) {
			admitted++
		}
		require.Equal(t, want, admitted, remote)
	}
}
