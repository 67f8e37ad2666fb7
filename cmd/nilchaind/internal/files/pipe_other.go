//go:build !linux

package files

import "io"

func widenPipe(io.Writer) {}
