package test

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

func (d *daemon) openDescriptors() int {
	open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", d.PID()))
	d.namespace.Lab.Check(err, "list snoopd's descriptors")
	return len(open)
}

// dumpGoroutines ends the daemon, and returns the stacks that run or were started by its own code.
func (d *daemon) dumpGoroutines() (stacks []string) {
	d.mayEnd = true
	d.Signal(syscall.SIGQUIT)
	awaitExit(d.t, d.Process)
	for stack := range strings.SplitSeq(d.Output(), "\n\n") {
		if strings.HasPrefix(stack, "goroutine ") && strings.Contains(stack, "github.com/snoopd/snoopd/") {
			stacks = append(stacks, stack)
		}
	}
	return stacks
}

func TestChurnLeaksNoGoroutinesOrDescriptors(t *testing.T) {
	const rounds = 6
	t.Parallel()
	n := newNetwork(t, wire.IPv4)
	tv := n.host("lan1")
	n.host("lan2")
	both := n.config() + "[[bridge]]\nname = \"br1\"\n"
	d := newDaemon(t, n.Namespace, both)
	d.start()
	n.awaitPruning()
	descriptors, goroutines := d.openDescriptors(), len(d.dumpGoroutines())
	if goroutines == 0 {
		t.Fatal("SIGQUIT printed no goroutine")
	}

	d.start()
	tv.Join(n.flow.Group)
	for round := range rounds {
		second := n.Namespace.Bridge("br1")
		deleted, removed, fleeting := fmt.Sprint("deleted", round), fmt.Sprint("removed", round), fmt.Sprint("fleeting", round)
		member := n.Host(deleted)
		d.awaitPortState(deleted, "forwarding")
		n.barrier(member)
		n.Host(removed)
		second.Host(fmt.Sprint("other", round))
		n.Veth(fleeting, n.Namespace, "peer")
		n.AddPort(fleeting)
		n.Delete(fleeting)
		n.Delete(deleted)
		n.RemovePort(removed)
		if round%2 == 0 {
			d.configure(n.config())
			d.run("reload")
			d.configure(both)
			d.run("reload")
		}
		n.Delete(second.Name)
		d.run("clear")
	}
	n.await(n.flow, tv)

	labtest.Eventually(t, labtest.Patience, func() error {
		if now := d.openDescriptors(); now > descriptors {
			return fmt.Errorf("snoopd has %d descriptors, and had %d before", now, descriptors)
		}
		return nil
	})
	// A socket leaves that list before the kernel has closed it, and the goroutines can be dumped only once.
	time.Sleep(labtest.Scale(time.Second))
	// A dump of the table may be under way, but a leak would grow with each round.
	if stacks := d.dumpGoroutines(); len(stacks) > goroutines+2 {
		t.Errorf("snoopd has %d goroutines, and had %d before", len(stacks), goroutines)
	}
}
