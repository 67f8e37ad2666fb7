// Package worker holds what all long-running workers share: a settings file with overrides, a
// log, a signing key, and an HTTP server with health and metrics.
//
// A worker has a name, such as "provider". Its settings are in <home>/<name>.toml, its key is in
// <home>/<name>.key, and its environment variables start with NILCHAIN_<NAME>_.
package worker
