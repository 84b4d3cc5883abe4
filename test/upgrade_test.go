package test

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/wire"
)

func releasedBinary(t *testing.T) string {
	t.Helper()
	path := os.Getenv("SNOOPD_RELEASED_BINARY")
	if _, err := os.Stat(path); err != nil {
		t.Skip("needs the last release in SNOOPD_RELEASED_BINARY: `make test` builds it where git has the history")
	}
	return path
}

func TestAnUpgradeFromAKilledReleaseLosesNothingAndRestoresTheBridge(t *testing.T) {
	released := releasedBinary(t)
	t.Parallel()
	for name, snooping := range map[string]uint64{"snooping off": 0, "snooping on": 1} {
		t.Run(name, func(t *testing.T) {
			scenario(t, func(n *network) { upgradeUnderStreams(n, released, snooping) })
		})
	}
}

func upgradeUnderStreams(n *network, released string, snooping uint64) {
	tv, older, fixed, router := n.host("lan1"), n.host("lan2"), n.host("lan3"), n.host("wan")
	older.ForceVersion(n.family, wire.IGMPv2)
	querier := router.Querier(wire.Message{Family: n.family, MaxResponse: labtest.Scale(time.Second)})
	n.Set(lab.Snooping, snooping)
	n.Set(lab.HashMax, 512)
	n.Set(lab.MembershipInterval, 30000)
	n.Set(lab.QueryResponseInterval, inTicks(time.Second))
	before := n.kernelState()

	static, leaving := n.flowTo(2), n.flowTo(3)
	d := newDaemon(n.t, n.Namespace, n.config(tomlStatic(static.Group, fixed.Name)))
	current := d.binary
	d.binary = released
	d.start()
	n.awaitPruning(router)
	n.joinedEarlier(tv, n.flow.Group)
	n.joinedEarlier(older, n.flow.Group)
	listener, channel := n.joinedEarlier(tv, leaving.Group), n.joinChannel(tv)
	n.await(channel, tv, router)
	n.await(n.flow, tv, older, router)
	n.await(static, fixed, router)
	audiences := []audience{n.play(n.flow, tv, older, router), n.play(channel, tv, router)}
	staticAudience, releasedPrograms := n.play(static, fixed, router), n.kernelState().Programs

	// By this the Debian package tells a snoopd that would ignore SIGUSR2.
	if health, status := d.try("health"), d.try("status", "--sample", "0"); health.status != 0 || status.status == 0 {
		n.t.Errorf("the release answers health with %+v, and status with %+v", health, status)
	}
	d.kill()
	d.binary = current
	d.start()
	n.eventually(func() error {
		if hosts := show[view.Host](d, "hosts", "--group", n.flow.Group.String()); len(hosts) != 2 {
			return fmt.Errorf("the new snoopd knows the listeners %+v", hosts)
		}
		return nil
	})
	n.awaitPruning(router)
	n.await(n.fromSource(channel, 2), router)
	listener.Leave()
	n.await(leaving, router)
	for name, programs := range n.kernelState().Programs {
		if old := releasedPrograms[name]; len(programs) != len(old) || programs[0] == old[0] {
			n.t.Errorf("%s had the programs %v, and has %v", name, old, programs)
		}
	}
	staticAudience.expectNoLoss() // a stop ends a static group

	d.stop()
	querier.Repeat() // the kernel prunes only once it has heard a query
	n.await(n.flow, map[uint64][]*lab.Host{0: n.hosts, 1: {tv, older, router}}[snooping]...)
	for _, a := range audiences {
		a.expectNoLoss()
	}
	n.expectRestored(d, before, router)
	for _, entry := range n.kernelMDB() {
		if entry.State == "permanent" {
			n.t.Errorf("a permanent entry is left: %+v", entry)
		}
	}
}

// identities fills in the numbers that differ from one network to the next.
func (n *network) identities() *strings.Replacer {
	pairs := []string{"<namespace>", strings.TrimSpace(n.tool("stat", "-Lc", "%i", "/proc/self/ns/net"))}
	for _, name := range []string{n.Name, "source", "lan1", "wan"} {
		pairs = append(pairs, "<"+name+">", fmt.Sprint(n.Index(name)))
	}
	return strings.NewReplacer(pairs...)
}

// needsEntriesFile tells whether snoopd cannot set a protocol on its entries in this kernel, and so lists them in a file.
func (n *network) needsEntriesFile() bool {
	bridge, canReplace := n.Index(n.Name), false
	n.Lab.Check(n.Do(func() error {
		conn, err := mdb.Open()
		if err != nil {
			return err
		}
		defer conn.Close()
		canReplace, err = conn.CanReplace(bridge)
		return err
	}), "probe the kernel")
	return !canReplace
}

// The bridge is put as the release would have left it when killed, beside the files that it wrote.
func TestTheReleasedStateFilesStillRestoreTheBridge(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, wire.IPv4)
	tv, router := n.host("lan1"), n.host("wan")
	n.Set(lab.Snooping, 1)
	n.Set(lab.HashMax, 512)
	n.Set(lab.MembershipInterval, 30000)
	n.Set(lab.QuerierInterval, 29000)
	before := n.kernelState()

	d := newDaemon(t, n.Namespace, n.config(briskAnswers))
	n.Lab.Check(os.Mkdir(d.runDir, 0o700), "make the run directory")
	files, listed, operators := []string{"br0.state"}, n.flow.Group, n.flowTo(2).Group
	permanent := []netip.Addr{operators}
	if n.needsEntriesFile() {
		files, permanent = append(files, "br0.entries"), append(permanent, listed)
	}
	for _, name := range files {
		text := n.identities().Replace(releasedFile(t, name))
		n.Lab.Check(os.WriteFile(filepath.Join(d.runDir, name), []byte(text), 0o600), "write %s", name)
	}
	for _, group := range permanent {
		n.tool("bridge", "mdb", "add", "dev", n.Name, "port", tv.Name, "grp", group.String(), "permanent")
	}
	n.Set(lab.HashMax, 262144)
	n.Set(lab.MembershipInterval, 58000)
	n.SetPort(router.Name, lab.PortRouter, 2)

	d.start()
	d.stop()
	d.expectQuietLog()
	n.expectRestored(d, before, router)
	if slices.ContainsFunc(n.kernelEntries(tv.Name, listed), func(e kernelEntry) bool { return e.State == "permanent" }) {
		t.Error("the release's permanent entry is left")
	}
	if !n.inKernel(tv.Name, operators) {
		t.Error("the operator's entry is gone")
	}
}
