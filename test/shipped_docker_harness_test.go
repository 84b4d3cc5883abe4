package test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
)

const containerPage = "docs/install-container.md"

// A dockerRelease is the Docker of one Debian release, as scripts/unpack-docker leaves it.
type dockerRelease struct {
	suite string
	// bpf is the capability that the install page gives it for loading programs.
	bpf string
}

var dockerReleases = []dockerRelease{{"bookworm", "SYS_ADMIN"}, {"trixie", "BPF"}}

// eachDocker runs a test for each release. The test must call t.Parallel, as newSite does.
func eachDocker(t *testing.T, test func(*testing.T, dockerRelease)) {
	t.Parallel()
	distDir(t)
	for _, release := range dockerReleases {
		t.Run(release.suite, func(t *testing.T) { test(t, release) })
	}
}

// A docker is an engine of a test's own, for which a lab's namespace is the host's.
type docker struct {
	dockerRelease
	t      *testing.T
	host   *lab.Namespace
	engine *lab.Process
	// env is all that the engine and its clients get, so that they can find no other engine.
	env []string
	// dir is where commands run. It holds the Compose file, as a checkout does.
	dir string
}

// startDocker starts an engine, and builds snoopd's image in it.
func startDocker(t *testing.T, host *lab.Namespace, release dockerRelease) *docker {
	t.Helper()
	root := repoPath(t, "build/docker/"+release.suite)
	labtest.Program(t, root+"/usr/sbin/dockerd")
	labtest.Program(t, "iptables")
	d := &docker{dockerRelease: release, t: t, host: host, dir: shortTempDir(t)}
	socket := filepath.Join(d.dir, "docker.sock")
	d.env = []string{
		"PATH=" + root + "/usr/sbin:" + root + "/usr/bin:/usr/sbin:/usr/bin",
		"DOCKER_HOST=unix://" + socket, "HOME=" + d.dir, "ENGINE=docker",
	}
	// As on a freshly booted host. Docker closes the firewall's FORWARD chain when it has to turn forwarding on.
	host.Sysctl("ipv4/ip_forward", "0")
	if hasBridgeFirewall() {
		host.Sysctl("bridge/bridge-nf-call-iptables", "1")
	}

	cmd := exec.Command(repoPath(t, "test/testdata/private-dockerd"), socket)
	cmd.Env, cmd.SysProcAttr = d.env, &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNS | syscall.CLONE_NEWPID}
	d.engine = host.Start(cmd)
	t.Cleanup(d.finish)
	labtest.Eventually(t, peerPatience, func() error {
		if d.engine.Exited() {
			t.Fatal("the engine did not start")
		}
		return d.prints("docker info", "Server Version")
	})
	t.Log("Docker", d.sh("docker version --format '{{.Server.Version}}'"))
	d.sh(fmt.Sprintf("%q %q snoopd", repoPath(t, "scripts/image"), binary(t)))
	return d
}

// hasBridgeFirewall reports whether br_netfilter is loaded, by which iptables sees bridged packets.
func hasBridgeFirewall() bool {
	_, err := os.Stat("/proc/sys/net/bridge")
	return err == nil
}

// finish removes the containers, whose cgroups would outlast the engine.
func (d *docker) finish() {
	if d.t.Failed() {
		d.t.Logf("log of the engine:\n%s\nlog of snoopd:\n%s", d.engine.Output(), d.try("docker logs snoopd").stderr)
	}
	d.try("docker ps --all --quiet | xargs --no-run-if-empty docker rm --force")
}

// try runs lines of shell, as root does.
func (d *docker) try(script string) result {
	d.t.Helper()
	cmd := exec.Command("/bin/sh", "-ec", strings.ReplaceAll(script, "sudo ", ""))
	cmd.Env, cmd.Dir = d.env, d.dir
	return execute(d.t, d.host, cmd)
}

// sh is try for lines that must succeed. It returns their standard output.
func (d *docker) sh(script string) string {
	d.t.Helper()
	r := d.try(script)
	if r.status != 0 {
		d.t.Fatalf("%s\n%+v", script, r)
	}
	return strings.TrimSpace(r.stdout)
}

func (d *docker) prints(script, text string) error {
	if r := d.try(script); r.status != 0 || !strings.Contains(r.stdout, text) {
		return fmt.Errorf("%s\ndoes not print %q: %+v", script, text, r)
	}
	return nil
}

// documented returns the nth shell block under a heading of the install page.
func (d *docker) documented(heading string, n int) string {
	d.t.Helper()
	return fencedBlocks(d.t, containerPage, heading, "sh")[n]
}

// runCommand returns the page's `docker run`, with the capability that the page advises for the release.
func (d *docker) runCommand() string {
	d.t.Helper()
	build, run, _ := strings.Cut(d.documented("Docker", 0), "\n")
	if !strings.HasSuffix(build, "make image ENGINE=docker") {
		d.t.Fatalf("the page builds the image with %q, unlike startDocker", build)
	}
	return strings.ReplaceAll(run, "SYS_ADMIN", d.bpf)
}

// container starts an idle container, and returns its interface.
func (d *docker) container(name, network string) *lab.Host {
	d.t.Helper()
	d.sh(fmt.Sprintf("docker run --detach --name %s --network %s --no-healthcheck --volume %s:/busybox:ro --entrypoint /busybox snoopd sleep 600",
		name, network, labtest.Program(d.t, "busybox")))
	sandbox := strings.TrimPrefix(d.sh("docker inspect --format '{{.NetworkSettings.SandboxKey}}' "+name), "/var")
	h := d.host.Lab.Adopt(fmt.Sprintf("/proc/%d/root%s", d.engine.PID(), sandbox), "eth0")
	h.Name = name
	return h
}
