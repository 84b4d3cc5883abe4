package test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
)

// neededCapabilities is what every way of deploying snoopd grants.
var neededCapabilities = []string{"BPF", "NET_ADMIN", "NET_RAW"}

// distDir returns the output of `make dist`, without which the tests of what is shipped skip.
func distDir(t *testing.T) string {
	t.Helper()
	dir := os.Getenv("SNOOPD_DIST")
	if dir == "" {
		t.Skip("needs the packages: run `make test-dist`")
	}
	return dir
}

// repoPath returns the absolute path of a file of the repository.
func repoPath(t *testing.T, name string) string {
	t.Helper()
	path, err := filepath.Abs(filepath.Join("..", name))
	if err != nil {
		t.Fatal(err)
	}
	return path
}

func repoText(t *testing.T, name string) string {
	t.Helper()
	data, err := os.ReadFile(repoPath(t, name))
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

// A deployment is a site with a listener of group 1 and a bystander, noted as it was before snoopd.
type deployment struct {
	site
	tv, bystander *lab.Host
	before        kernelState
}

func newDeployment(t *testing.T) deployment {
	distDir(t)
	s := newSite(t)
	d := deployment{site: s, tv: s.host("lan1"), bystander: s.host("lan2")}
	s.join(d.tv, 1)
	d.expect(d.source, 1, d.tv, d.bystander)
	d.before = s.kernelState()
	return d
}

func (d deployment) awaitServed() {
	d.t.Helper()
	d.await(d.source, 1, d.tv)
}

func (d deployment) expectRestored() {
	d.t.Helper()
	if diff := cmp.Diff(d.before, d.kernelState()); diff != "" {
		d.t.Errorf("the bridge is not as it was (-before +after):\n%s", diff)
	}
	d.expect(d.source, 1, d.tv, d.bystander)
}

// A podman has storage of its own, and takes a network's namespace for the host's.
type podman struct {
	*network
	program string
	dir     string
}

func newPodman(n *network) podman {
	p := podman{n, labtest.Program(n.t, "podman"), shortTempDir(n.t)}
	labtest.Program(n.t, "runc")
	// The default limits take CAP_SYS_RESOURCE, which root may lack.
	files := map[string]string{
		"storage.conf": "[storage]\ndriver = 'vfs'\ngraphroot = 'DIR/storage'\nrunroot = 'DIR/run'\n",
		"containers.conf": "[containers]\ndefault_ulimits = ['nofile=1024:1024', 'nproc=1024:1024']\nlog_driver = 'k8s-file'\n" +
			"[engine]\nruntime = 'runc'\ncgroup_manager = 'cgroupfs'\nevents_logger = 'none'\nlock_type = 'file'\ntmp_dir = 'DIR/tmp'\n",
	}
	for name, text := range files {
		n.Lab.Check(os.WriteFile(filepath.Join(p.dir, name), []byte(strings.ReplaceAll(text, "DIR", p.dir)), 0o600), "write %s", name)
	}
	n.t.Cleanup(func() { p.run("rm", "--all", "--force", "--time", "0") })
	return p
}

func (p podman) execute(program string, args ...string) result {
	p.t.Helper()
	cmd := exec.Command(program, args...)
	cmd.Env = append(os.Environ(), "ENGINE=podman",
		"CONTAINERS_CONF="+filepath.Join(p.dir, "containers.conf"), "CONTAINERS_STORAGE_CONF="+filepath.Join(p.dir, "storage.conf"))
	return execute(p.t, p.Namespace, cmd)
}

func (p podman) try(args ...string) result {
	p.t.Helper()
	return p.execute(p.program, args...)
}

func (p podman) run(args ...string) string {
	p.t.Helper()
	r := p.try(args...)
	if r.status != 0 {
		p.t.Fatalf("podman %s: %+v", strings.Join(args, " "), r)
	}
	return strings.TrimSpace(r.stdout)
}

// awaitOutput repeats a podman command until it prints a text.
func (p podman) awaitOutput(text string, args ...string) {
	p.t.Helper()
	labtest.Eventually(p.t, 2*labtest.Patience, func() error {
		if r := p.try(args...); !slices.Contains(strings.Fields(r.stdout), text) {
			return fmt.Errorf("podman %s does not print %q: %+v", strings.Join(args, " "), text, r)
		}
		return nil
	})
}
