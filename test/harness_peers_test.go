package test

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// peerPatience allows for loading a large program under emulation.
const peerPatience = 3 * labtest.Patience

// A gateway is a namespace in which a real multicast router can run. Its
// interface up0 leads to another network, where the headend is.
type gateway struct {
	// Host is the router's interface on the bridge.
	*lab.Host
	n       *network
	headend *lab.Host
	dir     string
}

// By family: the router's address on up0, and that of the headend's streams.
var (
	uplinkAddress  = [...]netip.Prefix{netip.MustParsePrefix("192.0.2.1/24"), netip.MustParsePrefix("2001:db8:1::1/64")}
	headendAddress = [...]netip.Addr{netip.MustParseAddr("192.0.2.2"), netip.MustParseAddr("2001:db8:1::2")}
)

func (n *network) gateway(lan *lab.Host) *gateway {
	far := n.Lab.Namespace()
	lan.Veth("up0", far, "eth0")
	lan.SetUp("up0", true)
	g := &gateway{Host: lan, n: n, headend: far.Host("eth0"), dir: shortTempDir(n.t)}
	g.headend.Name = "the headend"
	g.headend.Tap()
	uplink := &lab.Host{Namespace: lan.Namespace, Name: "up0", Interface: "up0"}
	for _, address := range uplinkAddress {
		uplink.AddAddress(address)
	}
	return g
}

// channel returns a flow that the headend can send.
func (g *gateway) channel(group netip.Addr) lab.Flow {
	return lab.Flow{Group: group, Source: headendAddress[wire.FamilyOf(group)]}
}

// awaitRouted waits until a flow from the headend reaches exactly these hosts.
func (g *gateway) awaitRouted(flow lab.Flow, to ...*lab.Host) {
	g.n.t.Helper()
	g.n.eventually(func() error { return g.n.delivers(g.headend, flow, to...) })
}

func (g *gateway) path(name string) string { return filepath.Join(g.dir, name) }

func (g *gateway) write(name string, lines ...string) string {
	g.Lab.Check(os.WriteFile(g.path(name), []byte(strings.Join(lines, "\n")+"\n"), 0o600), "write %s", name)
	return g.path(name)
}

// startPeer starts a program and waits until it is ready. Its output is printed if the test fails.
func (g *gateway) startPeer(cmd *exec.Cmd, ready func() error) *lab.Process {
	t := g.n.t
	t.Helper()
	p := g.Start(cmd)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("output of %s:\n%s", cmd.Path, p.Output())
		}
	})
	labtest.Eventually(t, peerPatience, func() error {
		if p.Exited() {
			t.Fatalf("%s ended with status %d", cmd.Path, p.Wait())
		}
		return ready()
	})
	// Where it is allowed, keep the load of other tests from delaying its answers.
	_ = unix.Setpriority(unix.PRIO_PGRP, p.PID(), -10)
	return p
}

func (g *gateway) exists(name string) func() error {
	return func() error {
		_, err := os.Stat(g.path(name))
		return err
	}
}

// routes reports an error unless the kernel routes multicast on both interfaces.
func (g *gateway) routes() error {
	return g.Do(func() error {
		table, err := os.ReadFile("/proc/thread-self/net/" + [...]string{"ip_mr_vif", "ip6_mr_vif"}[g.n.family])
		if err == nil && (!strings.Contains(string(table), "up0") || !strings.Contains(string(table), g.Interface)) {
			return fmt.Errorf("the routing interfaces are only\n%s", table)
		}
		return err
	})
}

// startSMCRoute routes a group from the bridge to the headend. SMCRoute joins
// nothing and sends no queries; the option "mrdisc" makes it speak MRD, for IPv4 only.
func (g *gateway) startSMCRoute(group netip.Addr, options string) *lab.Process {
	g.n.t.Helper()
	config := g.write("smcroute.conf",
		"phyint "+g.Interface+" enable "+options,
		"phyint up0 enable",
		fmt.Sprintf("mroute from %s group %v to up0", g.Interface, group),
	)
	return g.startPeer(exec.Command(labtest.Program(g.n.t, "smcrouted"),
		"-n", "-N", "-m", "180", "-f", config, "-P", g.path("smcroute.pid"), "-u", g.path("smcroute.sock"),
	), g.routes)
}

func (g *gateway) startIGMPProxy() *lab.Process {
	g.n.t.Helper()
	config := g.write("igmpproxy.conf", "quickleave", "phyint up0 upstream", "phyint "+g.Interface+" downstream")
	return g.startPeer(exec.Command(labtest.Program(g.n.t, "igmpproxy"), "-d", "-v", config), g.routes)
}

// startFRR runs an IPv4 querier and PIM router that is its own rendezvous
// point. After its first query and Hello it is silent for three minutes.
func (g *gateway) startFRR() *lab.Process {
	t := g.n.t
	t.Helper()
	g.Tap()
	g.startPeer(g.frrCommand("zebra"), g.exists("zebra.vty"))
	return g.startPeer(g.frrCommand("pimd",
		fmt.Sprintf("ip pim rp %v 224.0.0.0/4", uplinkAddress[wire.IPv4].Addr()),
		"interface up0", " ip pim",
		"interface "+g.Interface, " ip pim", " ip pim hello 180", " ip igmp", " ip igmp query-interval 1800",
	), func() error {
		for _, kind := range []wire.Type{wire.Query, wire.Hello} {
			if len(g.Tap().Sent(g.n.is(kind))) == 0 {
				return fmt.Errorf("FRR has sent no %v", kind)
			}
		}
		return g.routes()
	})
}

func (g *gateway) frrCommand(name string, config ...string) *exec.Cmd {
	cmd := exec.Command(labtest.Program(g.n.t, "/usr/lib/frr/"+name),
		"--config_file", g.write(name+".conf", config...), "--pid_file", g.path(name+".pid"),
		"--socket", g.path("zserv.api"), "--vty_socket", g.dir, "--vty_port", "0",
		"--user", "root", "--group", "frrvty", "--log", "stdout", "--limit-fds", "256",
	)
	// FRR insists on this group. Were it to change to it itself, it would outlive a test that crashed.
	group, err := user.LookupGroup("frrvty")
	g.Lab.Check(err, "look up FRR's group")
	gid, err := strconv.ParseUint(group.Gid, 10, 32)
	g.Lab.Check(err, "read FRR's group")
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Gid: uint32(gid)}}
	return cmd
}

// givesUp matches a leave of a group, in any version.
func givesUp(group netip.Addr) func(lab.Frame) bool {
	return func(f lab.Frame) bool {
		return f.Type == wire.Leave && f.Group == group ||
			slices.ContainsFunc(f.Records, func(r wire.Record) bool { return r.Group == group && r.Type == wire.ChangeToInclude })
	}
}

// routedNetwork is an IPv4 network for a peer that has no IPv6.
func routedNetwork(t *testing.T) *network {
	t.Parallel()
	return newNetwork(t, wire.IPv4, labtest.MulticastRouting)
}

// withAndWithoutAddress runs an IPv4 test on a bridge with an address, and on one without.
func withAndWithoutAddress(t *testing.T, test func(*network)) {
	t.Parallel()
	t.Run("address", func(t *testing.T) { test(routedNetwork(t)) })
	t.Run("no_address", func(t *testing.T) {
		t.Parallel()
		test(networkOn(t, wire.IPv4, labtest.New(t, labtest.MulticastRouting).Switch()))
	})
}
