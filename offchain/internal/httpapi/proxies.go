package httpapi

import (
	"fmt"
	"net/http"
	"net/netip"
	"regexp"
	"slices"
	"strings"
)

const (
	maxProxies     = 1000
	maxPrefixBytes = 256
)

// Proxies has the networks of the proxies whose X-Forwarded headers are believed. The zero value trusts none.
type Proxies []netip.Prefix

// ParseProxies reads the setting trusted-proxies, a list of IP addresses and of networks in CIDR notation.
func ParseProxies(list []string) (Proxies, error) {
	if len(list) > maxProxies {
		return nil, fmt.Errorf("trusted-proxies has %d entries; the limit is %d", len(list), maxProxies)
	}
	var proxies Proxies
	for _, entry := range list {
		network, valid := parseNetwork(strings.TrimSpace(entry))
		if !valid {
			return nil, fmt.Errorf(
				"trusted-proxies has %.64q; each must be an IP address, or a network such as 10.0.0.0/8", entry)
		}
		if network != network.Masked() {
			return nil, fmt.Errorf("trusted-proxies has %q; write %s for that address, or %s for its whole network",
				entry, network.Addr(), network.Masked())
		}
		proxies = append(proxies, network)
	}
	return proxies, nil
}

func parseNetwork(text string) (netip.Prefix, bool) {
	if address, valid := parseAddress(text); valid {
		return netip.PrefixFrom(address, address.BitLen()), true
	}
	network, err := netip.ParsePrefix(text)
	return network, err == nil && !network.Addr().Is4In6()
}

func parseAddress(text string) (netip.Addr, bool) {
	address, err := netip.ParseAddr(strings.TrimSuffix(strings.TrimPrefix(text, "["), "]"))
	return address.Unmap().WithZone(""), err == nil
}

// parseHop reads an address, which some proxies give with a port.
func parseHop(text string) (netip.Addr, bool) {
	if withPort, err := netip.ParseAddrPort(text); err == nil {
		return withPort.Addr().Unmap().WithZone(""), true
	}
	return parseAddress(text)
}

// Has reports whether an address, in the form of http.Request.RemoteAddr, is a trusted proxy's.
func (p Proxies) Has(remoteAddress string) bool {
	address, _ := parseHop(remoteAddress)
	return p.contain(address)
}

func (p Proxies) contain(address netip.Addr) bool {
	return slices.ContainsFunc(p, func(network netip.Prefix) bool { return network.Contains(address) })
}

// Origin is where a request came from, and how, before any trusted proxy passed it on.
type Origin struct {
	// Address is the client's. It is invalid if the request did not come over IP.
	Address netip.Addr
	// Secure reports whether the client used TLS.
	Secure bool
	// Prefix is the path under which a proxy serves the worker, such as /files, or else empty. It needs no
	// escaping in a URL or in HTML, and does not end in a slash.
	Prefix string
}

// Scheme is https or http.
func (o Origin) Scheme() string {
	if o.Secure {
		return "https"
	}
	return "http"
}

// RemoteAddr gives the address in the form of http.Request.RemoteAddr, which the limits of package throttle take.
func (o Origin) RemoteAddr() string { return netip.AddrPortFrom(o.Address, 0).String() }

// plainPath cannot be taken for another host, and has no segment that climbs.
var plainPath = regexp.MustCompile(`^(/\.*([\w~@+=-]|%[[:xdigit:]]{2})([\w.~@+=-]|%[[:xdigit:]]{2})*)+$`)

// OriginOf believes X-Forwarded-For, -Proto and -Prefix only from a trusted proxy. A proxy adds its word after
// whatever the client sent, so each header is read from its end. What cannot be read there is not believed.
func (p Proxies) OriginOf(r *http.Request) Origin {
	origin := Origin{Secure: r.TLS != nil}
	origin.Address, _ = parseHop(r.RemoteAddr)
	if !p.contain(origin.Address) {
		return origin
	}
	for _, hop := range slices.Backward(listItems(r.Header, "X-Forwarded-For")) {
		address, valid := parseHop(hop)
		if !valid || !p.contain(origin.Address) {
			break
		}
		origin.Address = address
	}
	if scheme := lastItem(r.Header, "X-Forwarded-Proto"); scheme != "" {
		origin.Secure = strings.EqualFold(scheme, "https")
	}
	prefix := strings.TrimRight(lastItem(r.Header, "X-Forwarded-Prefix"), "/")
	if len(prefix) <= maxPrefixBytes && plainPath.MatchString(prefix) {
		origin.Prefix = prefix
	}
	return origin
}

// listItems has at least one item, which may be empty.
func listItems(header http.Header, name string) []string {
	items := strings.Split(strings.Join(header.Values(name), ","), ",")
	for i, item := range items {
		items[i] = strings.TrimSpace(item)
	}
	return items
}

func lastItem(header http.Header, name string) string {
	items := listItems(header, name)
	return items[len(items)-1]
}
