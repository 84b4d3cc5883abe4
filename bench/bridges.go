package main

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
)

// A hypervisor is laid out as Proxmox is with its firewall on: vmbr0, and for each guest a bridge of two ports that is wired to it.
type hypervisor struct {
	*bench
	main   *lab.Bridge
	edge   *lab.Namespace
	all    map[string]*lab.Bridge
	daemon *daemon
}

func (h *hypervisor) addGuest(id int) {
	fwbr, tap := h.main.Bridge(fmt.Sprint("fwbr", id)), fmt.Sprint("tap", id)
	h.all[fwbr.Name] = fwbr
	fwbr.Set(lab.Snooping, 1)
	fwbr.DisableIPv6(fwbr.Name)
	fwbr.Veth(tap, h.edge, tap)
	h.edge.SetUp(tap, true)
	fwbr.AddPort(tap)
	near, far := fmt.Sprint("fwln", id), fmt.Sprint("fwpr", id)
	fwbr.Veth(near, h.main.Namespace, far)
	fwbr.AddPort(near)
	h.main.AddPort(far)
}

func (h *hypervisor) removeGuest(id int) {
	delete(h.all, fmt.Sprint("fwbr", id))
	for _, kind := range []string{"tap", "fwln", "fwbr"} {
		h.main.Delete(fmt.Sprint(kind, id))
	}
}

// awaitServed waits until snoopd has enlarged the table of every bridge, and returns how long that took.
func (h *hypervisor) awaitServed() float64 {
	const usualTable = 4096
	start := time.Now()
	for _, bridge := range h.all {
		for bridge.Get(lab.HashMax) == usualTable {
			if time.Since(start) > 4*patience || h.daemon.Exited() {
				h.Check(errors.New(h.daemon.Output()), "wait for %s to be served", bridge.Name)
			}
			time.Sleep(50 * time.Millisecond)
		}
	}
	return time.Since(start).Seconds()
}

func (h *hypervisor) start() {
	dir, err := os.MkdirTemp(h.dir, "")
	h.Check(err, "make a run directory")
	h.daemon = &daemon{bench: h.bench, dir: dir}
	h.daemon.Process = h.main.Start(h.daemon.command("run", "--all"))
}

func (h *hypervisor) stop() float64 {
	start := time.Now()
	h.daemon.Signal(syscall.SIGTERM)
	if h.daemon.Wait() != 0 {
		h.Check(errors.New(h.daemon.Output()), "stop snoopd")
	}
	return time.Since(start).Seconds()
}

func (h *hypervisor) timeCommand(args ...string) float64 {
	start := time.Now()
	if p := h.main.Start(h.daemon.command(args...)); p.Wait() != 0 {
		h.Check(errors.New(p.Output()), "snoopd %s", args[0])
	}
	return time.Since(start).Seconds()
}

// kernelMemory is that of the whole machine, so anything else that runs disturbs it.
func kernelMemory() (bytes float64) {
	for _, field := range []string{"SUnreclaim", "VmallocUsed", "Percpu", "KernelStack"} {
		var kibibytes float64
		_, _ = fmt.Sscan(procField("/proc/meminfo", field), &kibibytes)
		bytes += 1024 * kibibytes
	}
	return bytes
}

func (b *bench) manyBridges() []row {
	h := &hypervisor{bench: b, main: b.Namespace().Bridge("vmbr0"), edge: b.Namespace()}
	h.all = map[string]*lab.Bridge{h.main.Name: h.main}
	h.edge.DisableIPv6("default")
	h.start()
	h.awaitServed()
	empty := h.daemon.memory(resident)
	h.stop()

	for id := range b.bridges {
		h.addGuest(id)
	}
	h.main.Self()
	awaitQuiet()
	kernelBefore, guests := kernelMemory(), float64(b.bridges)
	h.start()
	started := h.awaitServed()
	time.Sleep(b.longIdle / 3) // past the queries of the start

	busyBefore, wakeupsBefore := h.daemon.busyTime()
	time.Sleep(b.longIdle)
	busy, wakeups := h.daemon.busyTime()
	now, peak, inKernel := h.daemon.memory(resident), h.daemon.memory(peakResident), kernelMemory()-kernelBefore
	descriptors, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", h.daemon.PID()))
	b.Check(err, "list snoopd's descriptors")
	listing, doctor := h.timeCommand("show", "ports"), h.timeCommand("doctor")

	replaced := max(b.bridges/10, 1)
	for id := range replaced {
		h.removeGuest(id)
		h.addGuest(b.bridges + id)
	}
	h.awaitServed()
	stopped := h.stop()

	return []row{
		{name: thousands(b.bridges) + " bridges: start until all are served", unit: seconds, sides: alone(started)},
		{name: "Resident memory for each", unit: size, sides: alone((now - empty) / guests)},
		{name: "The same, at its peak", unit: size, sides: alone((peak - empty) / guests)},
		{name: "Kernel memory for each", unit: size, sides: alone(inKernel / guests)},
		{name: "File descriptors in all", unit: figure, sides: alone(float64(len(descriptors)))},
		{name: "Idle: share of a core", unit: percent, sides: alone((busy - busyBefore) / b.longIdle.Seconds())},
		{name: "Idle: wake-ups", unit: perSecond, sides: alone((wakeups - wakeupsBefore) / b.longIdle.Seconds())},
		{name: "`show ports`", unit: seconds, sides: alone(listing)},
		{name: "`doctor`", unit: seconds, sides: alone(doctor)},
		{name: "Stop", unit: seconds, sides: alone(stopped)},
		{name: "Lapses of the lease", unit: figure, sides: alone(float64(strings.Count(h.daemon.Output(), "the lease lapsed")))},
	}
}
