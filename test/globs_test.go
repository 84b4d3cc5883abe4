package test

import (
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/wire"
)

// awaitBridges waits until snoopd serves exactly these, in the order of their names.
func (d *daemon) awaitBridges(want ...string) {
	d.t.Helper()
	labtest.Eventually(d.t, labtest.Patience, func() error {
		var got []string
		for _, row := range show[view.Port](d, "ports") {
			got = append(got, row.Bridge)
		}
		if got = slices.Compact(got); !slices.Equal(got, want) {
			return fmt.Errorf("snoopd serves %q, want %q", got, want)
		}
		return nil
	})
}

// startWithArguments runs snoopd without a file. A wrapper must exec its arguments.
func startWithArguments(t *testing.T, namespace *lab.Namespace, wrapper []string, arguments ...string) *daemon {
	t.Helper()
	d := newDaemon(t, namespace, "")
	argv := slices.Concat(wrapper, []string{d.binary, "run", "--run-dir", d.runDir}, arguments)
	takeTurn(func() {
		d.Process = namespace.Start(exec.Command(argv[0], argv[1:]...))
		d.runs = append(d.runs, d.Process)
		d.awaitSocket()
	})
	return d
}

func (n *network) rename(name string) {
	n.SetUp(n.Name, false)
	n.Lab.Check(n.Netlink.LinkSetName(n.Link(n.Name), name), "rename %s", n.Name)
	n.Name = name
	n.SetUp(name, true)
}

func TestAGlobServesBridgesAsTheyComeAreRenamedAndGo(t *testing.T) {
	t.Parallel()
	box := labtest.New(t).Namespace()
	excluded := box.Bridge("vmbr9")
	d := startWithArguments(t, box, nil, "vmbr*", "--exclude", "vmbr9")
	d.awaitLog("no bridge matches")

	n := networkOn(t, wire.IPv4, box.Bridge("lan"))
	tv, idle := n.host("lan1"), n.host("lan2")
	tv.Join(n.flow.Group)
	before := n.kernelState()
	box.Bridge("vmbr0")
	d.awaitBridges("vmbr0")
	n.expect(n.flow, tv, idle)

	n.rename("vmbr1")
	d.awaitBridges("vmbr0", "vmbr1")
	n.await(n.flow, tv)
	box.Delete("vmbr0")
	n.rename("vmbr0") // takes the name of one that has just gone
	d.awaitBridges("vmbr0")
	n.await(n.flow, tv)

	n.rename("lan")
	d.awaitBridges()
	n.eventually(func() error {
		if diff := cmp.Diff(before, n.kernelState()); diff != "" {
			return errors.New(diff)
		}
		return n.delivers(n.source, n.flow, tv, idle)
	})
	if excluded.Get(lab.Snooping) != 0 || strings.Contains(d.Output(), "level=ERROR") {
		t.Error("snoopd touched the excluded bridge, or logged an error")
	}
}

func TestAReloadChangesWhatGlobsCoverAndLaterEntriesWin(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, wire.IPv4)
	tv, idle := n.host("lan1"), n.host("lan2")
	second := n.Namespace.Bridge("br1")
	n.Namespace.Bridge("docker0")
	all := "[[bridge]]\nname = '*'\nexclude = 'docker*'\n" + tomlStatic(n.flow.Group, "lan1") + "\n"
	d := newDaemon(t, n.Namespace, all+"[[bridge]]\nname = 'br0'\nunregistered = 'flood'")
	d.start()
	d.awaitBridges("br0", "br1")
	n.await(n.flow, tv)
	n.expect(n.flowTo(2), tv, idle)
	if said := d.run("check", d.configFile); !strings.Contains(said, "It configures every bridge (except docker*), br0.") {
		t.Errorf("check says %q", said)
	}
	if r := d.try("doctor", "d*"); !strings.Contains(r.stdout, "PROBLEM on docker0") || strings.Contains(r.stdout, "br1") {
		t.Errorf("doctor on a glob: %+v", r)
	}
	d.try("doctor", "x*").expectOneLine(t, "x*", "br0, br1, docker0")

	d.configure(all + "[[bridge]]\nname = 'b*'\nquery_interval = 20\n[[bridge]]\nname = '*1'\nquery_response_interval = 30")
	d.try("reload").expectOneLine(t, "query_response_interval", "for br1", "the running configuration stays")

	d.reloadWith("config bridge\noption name '*0'\noption unregistered flood\nconfig bridge\noption name 'br?'\nlist exclude br1\noption unregistered routers")
	if second.Get(lab.Snooping) != 0 {
		t.Error("the reload returned before br1 was restored")
	}
	d.awaitBridges("br0", "docker0")
	n.await(n.flow)
}

func TestAMatchedBridgeThatCannotBeServedLeavesTheOthersServed(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, wire.IPv4)
	n.host("lan1")
	n.Namespace.Bridge("br1")
	first := startWithArguments(t, n.Namespace, nil, "br1")
	d := newDaemon(t, n.Namespace, "[[bridge]]\nname = 'br*'")
	d.start()
	d.awaitLog("another snoopd is already running on br1")
	n.awaitPruning()
	d.run("reload")
	d.awaitBridges("br0")
	first.stop()
	d.awaitBridges("br0", "br1")
}

func TestAllBridgesAreServedAsFarAsTheDescriptorsReachAndRestored(t *testing.T) {
	t.Parallel()
	box := labtest.New(t).Namespace()
	var bridges []*lab.Bridge
	for i := range 12 {
		bridges = append(bridges, box.Bridge(fmt.Sprint("br", i)))
	}
	snooping := func() (count int) {
		for _, b := range bridges {
			count += int(b.Get(lab.Snooping))
		}
		return count
	}
	// Beside the 192 that are kept spare, that is two each for ten bridges.
	d := startWithArguments(t, box, []string{labtest.Program(t, "prlimit"), "--nofile=212"}, "--all")
	d.awaitLog("the limit of 212 open files")
	if got := snooping(); got != 10 {
		t.Errorf("%d bridges are served, want 10", got)
	}
	d.stop()
	if got := snooping(); got != 0 {
		t.Errorf("%d bridges were not restored", got)
	}
}

func TestBridgesThatCannotBeMeantAreRefusedOnTheCommandLine(t *testing.T) {
	t.Parallel()
	box := labtest.New(t).Switch()
	box.Bridge("br1")
	d := newDaemon(t, box.Namespace, "")
	for line, want := range map[string]string{
		"--all --config f":    `name = "*"`,
		"--exclude br1":       "--exclude goes with --all or a glob",
		"br1 --exclude br*":   "both named and excluded",
		"a/*":                 "or a glob such as",
		"--all --exclude a:b": "--exclude",
		"br[0":                "a glob in quotes or with --all",
	} {
		if r := d.try(append([]string{"run"}, strings.Fields(line)...)...); r.status == 0 || !strings.Contains(r.stderr, want) {
			t.Errorf("run %s: %+v, want %q", line, r, want)
		}
	}
}
