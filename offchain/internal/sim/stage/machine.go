package stage

import (
	"context"
	"encoding/hex"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/nilchain/nilchain/internal/retry"
	"github.com/nilchain/nilchain/internal/worker"
	"github.com/nilchain/nilchain/offchain/internal/sim/disk"
	"github.com/nilchain/nilchain/offchain/internal/sim/network"
	"github.com/nilchain/nilchain/offchain/internal/sim/plan"
)

const (
	// DiskSize is that of every disk, unless a fault fills it.
	DiskSize = 64 << 30
	// restartPause is how long a service manager waits before it starts a program again.
	restartPause = 2 * time.Second
	// stopLimit is how long a program may take to end once its context has, with no disk and no network.
	stopLimit = 5 * time.Minute
)

// StaysUp is the check that a program neither ends nor hangs without a cause.
const StaysUp plan.Check = "stays-up"

// Machine is a host with a disk and one program, which is started again whenever it ends.
type Machine struct {
	Name string
	Host *network.Host
	Disk *disk.Disk
	// Home is the folder of the disk.
	Home    string
	Log     *slog.Logger
	Weather Weather
	// Solitary is set if no other program depends on the machine's.
	Solitary bool

	stage *Stage
	// stops counts the faults that keep it stopped, and lostPower is whether one of them is a power cut.
	stops     int
	lostPower bool
	kill      context.CancelFunc
	resumed   chan struct{}
}

// NewMachine adds a machine that faults can strike.
func (s *Stage) NewMachine(name string) *Machine {
	m := s.NewSheltered(name)
	s.Machines = append(s.Machines, m)
	return m
}

// NewSheltered returns a machine that the usual faults leave alone.
func (s *Stage) NewSheltered(name string) *Machine {
	d := s.Disks.Mount(name, DiskSize)
	return &Machine{
		Name: name, Host: s.Network.Add(name), Disk: d, Home: d.Path(), stage: s, resumed: make(chan struct{}, 1),
		Log: slog.New(logHandler{trace: s.Trace, name: name}), kill: func() {}, Weather: newWeather(),
	}
}

// WriteKey puts a worker's key in the home.
func (m *Machine) WriteKey(workerName string, key Key) error {
	defer m.Disk.Sync()
	return os.WriteFile(worker.KeyPath(m.Home, workerName), []byte(hex.EncodeToString(key.Key)), 0o600)
}

// Listen returns the address for a server on the machine, and URL what others dial.
func (m *Machine) Listen() string { return fmt.Sprint(m.Host.Addr, ":80") }

// URL returns the base address of the machine's server.
func (m *Machine) URL() string { return "http://" + m.Listen() }

// Up reports whether the machine is running.
func (m *Machine) Up() bool { return m.stops == 0 }

// Serve runs the machine's program, which must return once ctx ends. By then it has been killed: nothing that it
// still does reaches the disk or the network, and what it learns from then on must not count as acknowledged.
func (m *Machine) Serve(program func(ctx context.Context) error) {
	m.Host.Go(func() {
		for {
			ctx, kill := context.WithCancel(context.Background())
			m.kill = kill
			m.stage.Delicate(m)
			err := m.run(ctx, program)
			if ctx.Err() == nil {
				m.ended(err)
				retry.Pause(ctx, restartPause)
			}
			if ctx.Err() != nil {
				m.reboot()
			}
			kill()
		}
	})
}

func (m *Machine) run(ctx context.Context, program func(context.Context) error) error {
	var hung *time.Timer
	stop := context.AfterFunc(ctx, func() {
		hung = time.AfterFunc(stopLimit, func() { m.stage.Fail(StaysUp, "%s does not stop", m.Name) })
	})
	err := program(ctx)
	if !stop() {
		time.Sleep(time.Millisecond)
		hung.Stop()
	}
	return err
}

func (m *Machine) ended(cause error) {
	m.stage.Debug("%s ended: %v", m.Name, cause)
	m.stage.Count("restarts", 1)
	if m.stage.Calm(m) > 0 {
		m.stage.Fail(StaysUp, "%s ended by itself: %v", m.Name, cause)
	}
}

func (m *Machine) reboot() {
	for m.stops > 0 {
		<-m.resumed
	}
	if m.lostPower {
		m.stage.Count("unsynced changes lost", m.Disk.PowerOn())
	} else {
		m.Disk.Resume()
	}
	m.lostPower = false
	m.Host.Up()
}

// Stop kills the program, and keeps it from starting until Resume.
func (m *Machine) Stop(losePower bool) {
	m.stops++
	m.lostPower = m.lostPower || losePower
	m.Weather.Begin()
	m.Disk.Cut()
	m.Host.Down()
	m.kill()
}

// Resume ends one Stop.
func (m *Machine) Resume() {
	m.stops--
	if m.Solitary {
		m.Weather.end(startTime)
	} else {
		m.Weather.End()
	}
	select {
	case m.resumed <- struct{}{}:
	default:
	}
}

// Crash is for a program that would have ended its process. It is killed, and started again after the usual pause.
func (m *Machine) Crash(cause error) {
	m.ended(cause)
	m.Stop(false)
	time.AfterFunc(restartPause, m.Resume)
}
