package machine

import (
	"io"
	_ "unsafe" // for go:linkname
)

// The linker lets only package build's binaries use these.

//go:linkname bubble internal/synctest.Run
func bubble(func())

//go:linkname waitForOthers internal/synctest.Wait
func waitForOthers()

//go:linkname setCryptoReader crypto/internal/rand.SetTestingReader
func setCryptoReader(io.Reader)
