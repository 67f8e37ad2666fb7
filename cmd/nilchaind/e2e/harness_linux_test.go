package e2e

import "syscall"

// dieWithTest ends a process even if the test is killed or times out.
func dieWithTest() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }
