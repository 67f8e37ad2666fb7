//go:build !linux || !(amd64 || arm64)

package disk

// install does nothing, as only Linux on amd64 and arm64 has the hook.
func install(*System) {}
