package api_test

import (
	"net/netip"
	"testing"

	"github.com/nilchain/nilchain/offchain/internal/httpapi"
)

func TestOnlyATrustedProxySpeaksForItsClient(t *testing.T) {
	const secure, office = "X-Forwarded-Proto: https", "X-Forwarded-For: 192.0.2.7"
	for network, status := range map[string]int{"127.0.0.0/8": 200, "10.0.0.0/8": 403} {
		t.Run(network, func(t *testing.T) {
			c := newBucket(t, func(o *options) { o.api.Proxies = httpapi.Proxies{netip.MustParsePrefix(network)} })
			c.setPolicy(deny("*", when("Bool", "aws:SecureTransport", "false")))
			c.do("GET /box", "", secure).is(status)
			c.do("GET /box", "", "X-Forwarded-Proto: http").denied()
			c.do("GET /box", "").denied()

			c.setPolicy(deny("*", when("NotIpAddress", "aws:SourceIp", "192.0.2.0/24")))
			c.do("GET /box", "", office).is(status)
			c.do("GET /box", "", office+", 198.51.100.1").denied()

			c.do("DELETE /box?policy", "").is(204)
			upload := c.begin("/box/k")
			c.do("PUT "+upload+"&partNumber=1", "x").is(200)
			scheme := map[int]string{200: "https", 403: "http"}[status]
			c.do("POST "+upload, listOf("x"), secure, "Host: s3.test").has("Location", scheme+"://s3.test/box/k")
		})
	}
}
