package test

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// besideDocker returns a deployment on a host that runs Docker, and whose firewall is open as the page says.
func besideDocker(t *testing.T, release dockerRelease) (deployment, *docker) {
	d := newDeployment(t)
	engine := startDocker(t, d.Namespace, release)
	if hasBridgeFirewall() {
		d.network.expect(d.flow) // nobody gets it
	}
	engine.sh(engine.documented("Docker", 1))
	d.expect(d.source, 1, d.tv, d.bystander)
	d.before = d.kernelState()
	return d, engine
}

// expectServing asserts that the container prunes, passes the page's checks, and has no more than the page grants.
func (d deployment) expectServing(engine *docker) {
	d.t.Helper()
	d.awaitServed()
	d.eventually(func() error { return engine.prints(engine.documented("Check that it works", 0), d.flow.Group.String()) })
	engine.sh("docker exec snoopd snoopd doctor")

	const format = "{{.HostConfig.ReadonlyRootfs}} {{.HostConfig.RestartPolicy.Name}} {{.Config.Healthcheck.Test}}"
	d.must(engine.prints("docker inspect --format '"+format+"' snoopd", "true unless-stopped [CMD snoopd health]"))
	granted := map[string]uint64{"BPF": 1 << unix.CAP_BPF, "SYS_ADMIN": 1 << unix.CAP_SYS_ADMIN}[engine.bpf] | 1<<unix.CAP_NET_ADMIN | 1<<unix.CAP_NET_RAW
	pid := engine.sh("docker inspect --format '{{.State.Pid}}' snoopd")
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/root/proc/%s/status", engine.engine.PID(), pid))
	d.must(err)
	for _, line := range []string{fmt.Sprintf("CapEff:\t%016x", granted), "NoNewPrivs:\t1", "Seccomp:\t" + strconv.Itoa(unix.SECCOMP_MODE_FILTER)} {
		if !strings.Contains(string(status), line) {
			d.t.Errorf("the daemon's status lacks %q:\n%s", line, status)
		}
	}
}

func TestShippedDockerCommandPrunesAndRestoresTheBridge(t *testing.T) {
	eachDocker(t, func(t *testing.T, release dockerRelease) {
		d, engine := besideDocker(t, release)
		if release.bpf != "BPF" {
			const refusal = `unknown capability: "CAP_BPF"`
			r := engine.try(strings.ReplaceAll(engine.runCommand(), release.bpf, "BPF"))
			if !strings.Contains(r.stderr, refusal) || !strings.Contains(repoText(t, containerPage), refusal) {
				t.Fatalf("the engine and the page should both say %s: %+v", refusal, r)
			}
		}
		engine.sh(engine.runCommand())
		d.expectServing(engine)

		// Only the volume can tell the next container what the bridge was like.
		engine.sh("docker rm --force snoopd")
		engine.sh(engine.runCommand())
		d.expectServing(engine)

		engine.sh(engine.documented("Remove it", 0))
		d.expectRestored()
	})
}

func TestShippedComposeFilePrunesAndRestoresTheBridge(t *testing.T) {
	eachDocker(t, func(t *testing.T, release dockerRelease) {
		d, engine := besideDocker(t, release)
		const name = "deploy/container/compose.yaml"
		file := filepath.Join(engine.dir, name)
		d.must(os.MkdirAll(filepath.Dir(file), 0o700),
			os.WriteFile(file, []byte(strings.ReplaceAll(repoText(t, name), "SYS_ADMIN", release.bpf)), 0o600))

		engine.sh(engine.documented("Compose", 0))
		d.expectServing(engine)
		engine.sh(engine.documented("Remove it", 1))
		d.expectRestored()
	})
}
