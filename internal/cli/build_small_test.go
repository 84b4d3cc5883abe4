//go:build small

package cli

import (
	"syscall"
	"testing"
)

func TestASmallBuildSaysWhatItLacks(t *testing.T) {
	snoopd("demo").fails(t, exitFailure, "small build, which lacks demo")
	snoopd("demo", "--web").fails(t, exitFailure, "small build, which lacks demo")
	snoopd("web", "--run-dir", t.TempDir()).fails(t, exitFailure, "small build, which lacks web")
	snoopd("replay", "--json", "lan.pcap").fails(t, exitFailure, "small build, which lacks replay")
	snoopd("demo", "--help").succeeds(t, "Not in this small build.")
	snoopd("version").succeeds(t, "small build")
}

func TestASmallBuildSnoopsThoughItIsAskedForMetrics(t *testing.T) {
	b := newBox(t)
	b.Host("lan1")
	daemon := b.spawn("br0", "--metrics", "localhost:9793", "--metrics-traffic")
	b.await(daemon, `level=WARN msg="not serving metrics: this is the small build`, daemon.Output)
	b.awaitAnswer(daemon, "show ports", "lan1")
	daemon.Signal(syscall.SIGTERM)
	if code := daemon.Wait(); code != 0 {
		t.Errorf("exit code %d:\n%s", code, daemon.Output())
	}
}
