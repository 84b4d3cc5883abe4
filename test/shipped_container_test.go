package test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/snoopd/snoopd/internal/lab/labtest"
)

// documentedRun returns the arguments of the install page's `podman run`.
func documentedRun(t *testing.T) []string {
	t.Helper()
	found := regexp.MustCompile(`podman (run (?:.*\\\n)+.*)`).FindStringSubmatch(repoText(t, containerPage))
	if found == nil {
		t.Fatal("the install page has no `podman run`")
	}
	return strings.Fields(strings.ReplaceAll(found[1], "\\\n", " "))
}

func TestShippedContainerPrunesAndRestoresTheBridge(t *testing.T) {
	d := newDeployment(t)
	p := newPodman(d.network)
	if r := p.execute(repoPath(t, "scripts/image"), binary(t), "snoopd"); r.status != 0 {
		t.Fatalf("build the image: %+v", r)
	}
	args := documentedRun(t)
	args[slices.Index(args, "/run/snoopd:/run/snoopd")] = shortTempDir(t) + ":/run/snoopd"
	p.run(args...)
	t.Cleanup(func() { t.Log(p.try("logs", "snoopd").stderr) })

	d.awaitServed()
	p.awaitOutput(labtest.Group(d.family, 1).String(), "exec", "snoopd", "snoopd", "show", "mdb")
	p.run("healthcheck", "run", "snoopd")
	const granted = "true [CAP_BPF CAP_NET_ADMIN CAP_NET_RAW]"
	if got := p.run("container", "inspect", "--format", "{{.HostConfig.ReadonlyRootfs}} {{.EffectiveCaps}}", "snoopd"); got != granted {
		t.Errorf("the read-only root and the capabilities are %q, not %q", got, granted)
	}

	p.run("kill", "--signal", "STOP", "snoopd")
	if r := p.try("healthcheck", "run", "snoopd"); !strings.Contains(r.stdout, "unhealthy") {
		t.Errorf("a hung daemon passes the health check: %+v", r)
	}
	// Only the volume can tell the next run what the bridge was like.
	p.run("kill", "snoopd")
	p.run("rm", "--force", "snoopd")
	p.run(args...)
	p.awaitOutput(labtest.Group(d.family, 1).String(), "exec", "snoopd", "snoopd", "show", "mdb")
	d.awaitServed()

	p.run("stop", "snoopd")
	if status := p.run("container", "inspect", "--format", "{{.State.ExitCode}}", "snoopd"); status != "0" {
		t.Errorf("snoopd exited with status %s", status)
	}
	d.expectRestored()
}

func TestShippedCapabilitiesAreEnoughAndEachIsNeeded(t *testing.T) {
	d := newDeployment(t)
	only := func(without string) []string {
		set := "-all"
		for _, name := range neededCapabilities {
			if name != without {
				set += ",+" + strings.ToLower(name)
			}
		}
		return []string{labtest.Program(t, "setpriv"), "--inh-caps=-all", "--bounding-set=" + set}
	}
	for _, name := range neededCapabilities {
		argv := append(only(name), binary(t), "run", d.Name, "--run-dir", shortTempDir(t))
		if r := execute(t, d.Namespace, exec.Command(argv[0], argv[1:]...)); r.status != 1 || !strings.Contains(r.stderr, "CAP_"+name) {
			t.Errorf("without CAP_%s, snoopd should fail and name it: %+v", name, r)
		}
	}

	snoopd := newDaemon(t, d.Namespace, d.config())
	snoopd.launch(only("")...)
	d.awaitServed()
	snoopd.kill()
	snoopd.launch(only("")...)
	d.hears(d.tv, generalQueries.since(snoopd.started))
	d.awaitServed()
	snoopd.stop()
	d.expectRestored()
}

func TestShippedDaemonSetGrantsTheSameAndHasAValidConfiguration(t *testing.T) {
	distDir(t)
	var configMap struct{ Data map[string]string }
	var daemonSet struct {
		Spec struct {
			Template struct {
				Spec struct {
					HostNetwork bool `yaml:"hostNetwork"`
					Containers  [1]struct {
						Args     []string
						Security struct {
							ReadOnly     bool `yaml:"readOnlyRootFilesystem"`
							Capabilities struct{ Drop, Add []string }
						} `yaml:"securityContext"`
					}
				}
			}
		}
	}
	documents := yaml.NewDecoder(strings.NewReader(repoText(t, "deploy/container/daemonset.yaml")))
	for _, document := range []any{&configMap, &daemonSet} {
		if err := documents.Decode(document); err != nil {
			t.Fatal(err)
		}
	}
	pod := daemonSet.Spec.Template.Spec
	args, security := pod.Containers[0].Args, pod.Containers[0].Security
	if granted := security.Capabilities; !pod.HostNetwork || !security.ReadOnly ||
		!slices.Equal(granted.Drop, []string{"ALL"}) || !slices.Equal(granted.Add, neededCapabilities) {
		t.Errorf("the pod is %+v", pod)
	}

	name := filepath.Base(args[len(args)-1])
	file := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(file, []byte(configMap.Data[name]), 0o600); err != nil {
		t.Fatal(err)
	}
	if output, err := exec.Command(binary(t), "check", file).CombinedOutput(); err != nil {
		t.Errorf("%v: %s", err, output)
	}
}
