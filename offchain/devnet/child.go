package devnet

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/nilchain/nilchain/internal/human"
	"github.com/nilchain/nilchain/offchain/msm"
)

// child is a member's process.
type child struct {
	Process
	member *member
	cmd    *exec.Cmd
	// ended is closed when the process has been reaped.
	ended chan struct{}
}

func (n *network) spawn(m *member) error {
	home := filepath.Join(n.home, folder, m.Name)
	c := &child{member: m, ended: make(chan struct{}), Process: Process{
		Role: m.Role, Name: m.Name, Home: home, Address: m.Address, Endpoint: cmp.Or(m.url(portRPC), m.url(portHTTP)),
		Log:     filepath.Join(home, m.Role+".log"),
		Command: slices.Concat([]string{n.binary}, m.Command, []string{"--home", home}),
	}}
	if n.allInterfaces {
		c.Command = append(c.Command, m.listenFlags()...)
	}
	log, err := os.OpenFile(c.Log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return fmt.Errorf("start %s: %w", m.Name, err)
	}
	defer log.Close()

	c.cmd = exec.Command(c.Command[0], c.Command[1:]...)
	c.cmd.Stdout, c.cmd.Stderr = log, log
	c.cmd.Env = slices.DeleteFunc(os.Environ(), isSetting)
	n.guard.cover(c.cmd)
	if err := c.cmd.Start(); err != nil {
		return fmt.Errorf("start %s: %w", m.Name, err)
	}
	c.PID = c.cmd.Process.Pid
	n.children = append(n.children, c)
	go func() {
		_ = c.cmd.Wait() // the outcome stays in ProcessState
		close(c.ended)
		n.exits <- c
	}()
	return nil
}

// isSetting reports an entry of the environment that would outrank a home's files, and may be meant for another
// chain. The choice of prover is about the machine, so it holds for every process.
func isSetting(entry string) bool {
	return strings.HasPrefix(entry, "NILCHAIN_") && !strings.HasPrefix(entry, msm.ProverEnv+"=")
}

func (c *child) hasEnded() bool {
	select {
	case <-c.ended:
		return true
	default:
		return false
	}
}

// epitaph says how a child that has ended did so.
func (c *child) epitaph() string {
	cause := ""
	if c.cmd.ProcessState.ExitCode() > 0 {
		cause = ": " + lastLine(c.Log)
	}
	return fmt.Sprintf("%s has ended (%s%s); its log is %s", c.Name, c.cmd.ProcessState, cause, c.Log)
}

func lastLine(path string) string {
	const longest = 400
	file, err := os.Open(path)
	if err != nil {
		return ""
	}
	defer file.Close()
	// In a shorter file this fails, and reading starts at the top.
	_, _ = file.Seek(-longest, io.SeekEnd)
	tail, _ := io.ReadAll(io.LimitReader(file, longest))
	text := strings.TrimSpace(string(tail))
	return human.CleanText(strings.TrimPrefix(text[strings.LastIndexByte(text, '\n')+1:], "Error: "))
}
