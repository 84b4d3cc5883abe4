package test

import (
	"os/exec"
	"slices"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// withoutCapabilities returns a command that runs as root but lacks some capabilities, such as "-net_raw,-bpf".
func withoutCapabilities(t *testing.T, list string, argv ...string) *exec.Cmd {
	flags := []string{"--bounding-set=" + list, "--inh-caps=-all"}
	return exec.Command(labtest.Program(t, "setpriv"), slices.Concat(flags, argv)...)
}

func TestARefusedStartGivesOneLineAndLeavesTheBridgeAlone(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name    string
		bridges []string
		lacks   string
		bpf     syscall.Errno
		says    []string
	}{
		{name: "missing bridge", bridges: []string{"br9"}, says: []string{"br9"}},
		{name: "missing second bridge", bridges: []string{"br0", "br9"}, says: []string{"br9"}},
		{name: "no bridge", bridges: []string{"lan1"}, says: []string{"lan1", "not a bridge"}},
		{name: "no CAP_NET_ADMIN", bridges: []string{"br0"}, lacks: "-net_admin,-sys_admin", says: []string{"CAP_NET_ADMIN"}},
		{name: "no CAP_NET_RAW", bridges: []string{"br0"}, lacks: "-net_raw", says: []string{"CAP_NET_RAW"}},
		{name: "no CAP_BPF", bridges: []string{"br0"}, lacks: "-bpf,-sys_admin", says: []string{"CAP_BPF"}},
		{name: "no bpf system call", bridges: []string{"br0"}, bpf: syscall.ENOSYS, says: []string{"CONFIG_BPF_SYSCALL"}},
		{name: "no eBPF for tc", bridges: []string{"br0"}, bpf: syscall.EINVAL, says: []string{"eBPF for tc"}},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t, wire.IPv4)
			idle := n.host("lan1")
			before := n.kernelState()

			argv := slices.Concat([]string{binary(t), "run", "--run-dir", shortTempDir(t)}, c.bridges)
			cmd := exec.Command(argv[0], argv[1:]...)
			if c.lacks != "" {
				cmd = withoutCapabilities(t, c.lacks, argv...)
			} else if c.bpf != 0 {
				cmd = withoutBPF(c.bpf, argv...)
			}
			execute(t, n.Namespace, cmd).expectOneLine(t, c.says...)

			if diff := cmp.Diff(before, n.kernelState()); diff != "" {
				t.Errorf("the bridge changed:\n%s", diff)
			}
			if entries := n.kernelMDB(); len(entries) != 0 {
				t.Errorf("the MDB holds %+v", entries)
			}
			n.expect(n.flow, idle)
			n.expect(lab.Flow{Group: labtest.Group(wire.IPv6, 1)}, idle)
		})
	}
}

func TestASecondSnoopdIsRefusedAndTheFirstCarriesOn(t *testing.T) {
	scenario(t, func(n *network) {
		tv, phone := n.host("lan1"), n.host("lan2")
		d := n.start()
		for _, family := range []wire.Family{wire.IPv4, wire.IPv6} { // the two share each port's router mode
			n.await(lab.Flow{Group: labtest.Group(family, 1)})
		}
		listener := tv.Join(n.flow.Group)
		n.await(n.flow, tv)
		before, stream := n.kernelState(), n.source.Stream(n.flow, labtest.Rate(200))

		for _, runDir := range []string{d.runDir, shortTempDir(n.t)} {
			second := exec.Command(binary(n.t), "run", "br0", "--run-dir", runDir)
			execute(n.t, n.Namespace, second).expectOneLine(n.t, "already")
		}

		if diff := cmp.Diff(before, n.kernelState()); diff != "" || len(before.Programs) == 0 {
			n.t.Errorf("the bridge had the programs %v, and changed:\n%s", before.Programs, diff)
		}
		n.expectComplete(stream, listener)
		phone.Join(n.flow.Group)
		n.await(n.flow, tv, phone)
		if rows := show[row](d, "mdb", "--group", n.flow.Group.String()); len(rows) != 2 {
			n.t.Errorf("the first snoopd shows %v", rows)
		}
	})
}
