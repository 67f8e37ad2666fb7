//go:build !amd64 || purego

package stripe

func (t tree) setLeavesFast(shares [][]byte) { t.setLeaves(shares) }
