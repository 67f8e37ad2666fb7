//go:build unix

package devnet

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"
)

// lockHome makes the home and claims it for as long as the file is open.
func lockHome(ctx context.Context, home string) (*os.File, error) {
	if err := os.MkdirAll(home, 0o700); err != nil {
		return nil, err
	}
	dir, err := os.Open(home)
	if err != nil {
		return nil, err
	}
	err = retry(ctx, releaseTime, func() error { return unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB) })
	if err == nil {
		return dir, nil
	}
	dir.Close()
	if errors.Is(err, unix.EWOULDBLOCK) {
		return nil, fmt.Errorf("a devnet is already running in %s", home)
	}
	return nil, fmt.Errorf("lock %s: %w", home, err)
}

// guard cleans up after a devnet that is killed outright. It is a shell that
// leads the children's process group and waits for its input to close, which
// the kernel sees to however this process ends. It shares the home's lock, so no
// new devnet starts before it is done. A nil guard does nothing.
type guard struct {
	cmd      *exec.Cmd
	lifeline io.Closer
}

const guardScript = `trap '' HUP INT TERM; read -r _; rm -f -- "$1"; kill -s KILL 0`

func startGuard(manifest string, lock *os.File) (*guard, error) {
	cmd := exec.Command("/bin/sh", "-c", guardScript, "devnet-guard", manifest)
	cmd.Env = []string{"PATH=/usr/bin:/bin:" + os.Getenv("PATH")}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.ExtraFiles = []*os.File{lock}
	lifeline, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	return &guard{cmd: cmd, lifeline: lifeline}, nil
}

// cover puts a command in the guard's group, where a terminal's Ctrl-C does not
// reach it either.
func (g *guard) cover(cmd *exec.Cmd) {
	if g != nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pgid: g.cmd.Process.Pid}
	}
}

func (g *guard) release() {
	if g != nil {
		g.lifeline.Close()
		_ = g.cmd.Wait() // it ends by its own signal
	}
}

// terminate asks a process to end, even one that is suspended or has ended.
func terminate(p *os.Process) {
	_ = p.Signal(syscall.SIGTERM)
	_ = p.Signal(syscall.SIGCONT)
}
