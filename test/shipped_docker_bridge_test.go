package test

import (
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// containersOn starts a source and some watched containers on one of Docker's networks.
func containersOn(engine *docker, name, bridge string, others ...string) site {
	n := &network{
		Bridge: &lab.Bridge{Namespace: engine.host, Name: bridge}, t: engine.t, family: wire.IPv4,
		source: engine.container(name+"-source", name), flow: lab.Flow{Group: labtest.Group(wire.IPv4, 1)},
	}
	for _, other := range others {
		n.watch(engine.container(name+"-"+other, name))
	}
	return site{n}
}

// newDockerNetwork returns the name of the network's bridge.
func newDockerNetwork(engine *docker, name, options string) string {
	return "br-" + engine.sh("docker network create " + options + " " + name)[:12]
}

// serveContainers starts an engine with nothing else on its host, and returns the page's command for its bridges.
func serveContainers(t *testing.T, release dockerRelease) (engine *docker, command string) {
	t.Parallel()
	engine = startDocker(t, labtest.New(t).Namespace(), release)
	return engine, strings.Replace(engine.runCommand(), "snoopd run br0\n", engine.documented("Multicast between containers", 0), 1)
}

func TestShippedImagePrunesBetweenContainersAsTheyComeAndGo(t *testing.T) {
	eachDocker(t, func(t *testing.T, release dockerRelease) {
		engine, command := serveContainers(t, release)
		n := containersOn(engine, "bridge", "docker0", "tv", "bystander").network
		tv, bystander := n.hosts[0], n.hosts[1]
		listener := n.joinedEarlier(tv, n.flow.Group)
		n.expect(n.flow, tv, bystander)
		before := n.kernelState()

		n.addQdiscs()
		stream := n.source.Stream(n.flow, 50)
		engine.sh(command)
		n.await(n.flow, tv)
		n.expectFlooded(n.source, "224.0.0.251", "239.255.255.250")

		late := n.watch(engine.container("late", "bridge"))
		n.await(n.flow, tv)
		late.Join(n.flow.Group)
		n.await(n.flow, tv, late)

		// Docker gives the next container the addresses of this one, but it must not inherit the stream.
		n.hosts = n.hosts[:2]
		engine.sh("docker rm --force late")
		n.watch(engine.container("next", "bridge"))
		n.await(n.flow, tv)
		n.hosts = n.hosts[:2]
		engine.sh("docker rm --force next")

		engine.sh("docker stop snoopd")
		n.expectComplete(stream, listener)
		if diff := cmp.Diff(before, n.kernelState()); diff != "" {
			t.Errorf("the bridge is not as it was (-before +after):\n%s", diff)
		}
		n.expect(n.flow, tv, bystander)
		engine.expectCleanRun()
	})
}

func TestShippedImageServesDockerNetworksAsTheyComeAndGo(t *testing.T) {
	eachDocker(t, func(t *testing.T, release dockerRelease) {
		engine, command := serveContainers(t, release)
		engine.sh(command)

		s := containersOn(engine, "studio", newDockerNetwork(engine, "studio", "--ipv6 --subnet 2001:db8:d::/64"), "tv", "bystander")
		s.join(s.hosts[0], 1)
		s.awaitServed(s.source, 1, s.hosts[0])
		s.expectFlooded(s.source, discovery...)
		s.expectReachable(s.source, s.hosts[1])

		if hasBridgeFirewall() {
			closed := containersOn(engine, "closed", newDockerNetwork(engine, "closed", "--opt com.docker.network.bridge.enable_icc=false"), "tv").network
			joined := closed.flowTo(2).Group
			closed.hosts[0].Join(joined)
			closed.eventually(func() error { return engine.prints("docker exec snoopd snoopd show mdb", joined.String()) })
			for _, group := range []netip.Addr{joined, netip.MustParseAddr("239.255.255.250")} {
				closed.expect(lab.Flow{Group: group})
			}
		}

		engine.sh("docker rm --force studio-source studio-tv studio-bystander; docker network rm studio; docker stop snoopd")
		engine.expectCleanRun()
	})
}

// expectCleanRun asserts that a stopped snoopd has logged no error, and left nothing to restore.
func (d *docker) expectCleanRun() {
	d.t.Helper()
	if status := d.sh("docker inspect --format '{{.State.ExitCode}}' snoopd"); status != "0" {
		d.t.Errorf("snoopd exited with status %s", status)
	}
	if log := d.sh("docker logs snoopd 2>&1"); strings.Contains(log, "level=ERROR") {
		d.t.Error("snoopd logged an error, though all was well")
	}
	files, err := os.ReadDir(fmt.Sprintf("/proc/%d/root/run/snoopd", d.engine.PID()))
	d.host.Lab.Check(err, "list the run directory")
	for _, file := range files {
		if strings.HasSuffix(file.Name(), ".state") {
			d.t.Errorf("snoopd left %s", file.Name())
		}
	}
}
