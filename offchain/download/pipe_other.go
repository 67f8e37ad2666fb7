//go:build !linux

package download

import "io"

func quickenPipe(w io.Writer) io.Writer { return w }
