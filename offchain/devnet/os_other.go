//go:build !unix

package devnet

import (
	"context"
	"errors"
	"os"
	"os/exec"
)

var errUnsupported = errors.New("a devnet needs a Unix system, such as Linux, macOS or WSL")

func lockHome(context.Context, string) (*os.File, error) { return nil, errUnsupported }

type guard struct{}

func startGuard(string, *os.File) (*guard, error) { return nil, errUnsupported }
func (*guard) cover(*exec.Cmd)                    {}
func (*guard) release()                           {}
func terminate(p *os.Process)                     { _ = p.Kill() }
