package test

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/snoopd/snoopd/internal/doctor"
	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// doctorLine asks the daemon, or with nil looks for one where there is none.
func (n *network) doctorLine(d *daemon) []string {
	runDir := filepath.Join(buildDir, "no-daemon")
	if d != nil {
		runDir = d.runDir
	}
	return []string{binary(n.t), "doctor", "--json", "--run-dir", runDir}
}

// diagnosis runs doctor, and holds its exit status against its findings.
func (n *network) diagnosis(cmd *exec.Cmd) (findings []doctor.Finding, checks []string) {
	n.t.Helper()
	r := execute(n.t, n.Namespace, cmd)
	if err := json.Unmarshal([]byte(r.stdout), &findings); err != nil || findings == nil {
		n.t.Fatalf("doctor printed no array (%v): %+v", err, r)
	}
	status := 0
	for _, f := range findings {
		checks = append(checks, fmt.Sprintf("%s %s", f.Severity, f.Check))
		if f.Severity == doctor.Problem {
			status = 3
		}
		if f.Summary == "" || f.Meaning == "" || f.Fix == "" {
			n.t.Errorf("a finding lacks its meaning or fix: %+v", f)
		}
	}
	if r.status != status {
		n.t.Errorf("doctor exited with %d after %q", r.status, checks)
	}
	return findings, checks
}

// awaitDiagnosis waits until doctor finds exactly these, such as "problem no_querier".
func (n *network) awaitDiagnosis(d *daemon, want ...string) (findings []doctor.Finding) {
	n.t.Helper()
	n.eventually(func() error {
		line := n.doctorLine(d)
		var got []string
		if findings, got = n.diagnosis(exec.Command(line[0], line[1:]...)); !slices.Equal(got, want) {
			return fmt.Errorf("want %q, got %+v", want, findings)
		}
		return nil
	})
	return findings
}

// applyFix runs the commands of a finding that change the kernel's settings.
func (n *network) applyFix(f doctor.Finding) {
	n.t.Helper()
	for _, command := range f.Commands {
		if words := strings.Fields(strings.Replace(command, "ADDRESS/PREFIX", "10.0.0.2/16", 1)); words[0] != "snoopd" {
			n.tool(words[0], words[1:]...)
		}
	}
}

func (n *network) expectMentions(f doctor.Finding, things ...any) {
	n.t.Helper()
	for _, thing := range things {
		if !strings.Contains(f.Summary, fmt.Sprint(thing)) {
			n.t.Errorf("%q does not mention %v", f.Summary, thing)
		}
	}
}

func (n *network) snoopInKernel() {
	n.Set(lab.Snooping, 1)
	n.Set(lab.KernelQuerier, 1)
}

func TestDoctorsFixesLeadFromNoSnoopingToHealth(t *testing.T) {
	t.Parallel()
	n := networkOn(t, wire.IPv4, labtest.New(t).Switch())
	tv, idle := n.host("lan1"), n.host("lan2")
	n.Set(lab.QueryResponseInterval, 50)
	n.SetUp(n.Name, false)
	n.applyFix(n.awaitDiagnosis(nil, "problem bridge_down")[0])

	found := n.awaitDiagnosis(nil, "problem snooping_off", "note no_address")
	tv.Join(n.flow.Group)
	n.await(n.flow, tv, idle)
	n.applyFix(found[1])
	n.applyFix(found[0])
	n.awaitDiagnosis(nil)
	tv.Send(olderReport(n.flow.Group))
	n.await(n.flow, tv)
}

func TestDoctorFindsAKernelWithoutAQuerier(t *testing.T) {
	scenario(t, func(n *network) {
		n.Set(lab.Snooping, 1)
		n.host("lan1").Join(n.flow.Group)
		n.awaitDiagnosis(nil, "problem no_querier", "problem no_querier")

		router := n.host("wan")
		router.Querier(wire.Message{Family: 1 - n.family})
		missing := n.awaitDiagnosis(nil, "problem no_querier")[0]
		if string(missing.Family) != strings.ToLower(n.family.String()) {
			n.t.Errorf("the wrong family: %+v", missing)
		}
		router.Querier(wire.Message{Family: n.family})
		n.awaitDiagnosis(nil)
	})
}

func TestDoctorKnowsThatTheKernelCannotQueryWithoutALinkLocalAddress(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, wire.IPv6)
	n.tool("ip", "-6", "address", "flush", "dev", n.Name)
	n.snoopInKernel()
	n.applyFix(n.awaitDiagnosis(nil, "note no_querier")[0])
	n.awaitDiagnosis(nil)
}

func TestDoctorFindsGroupsThatExpireBetweenTheKernelsQueries(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, wire.IPv4)
	n.snoopInKernel()
	n.Set(lab.QueryInterval, 300*100)
	n.applyFix(n.awaitDiagnosis(nil, "problem mismatched_timers")[0])
	n.awaitDiagnosis(nil)
}

func TestDoctorWarnsBeforeTheKernelsTableOverflows(t *testing.T) {
	scenario(t, func(n *network) {
		tv, phone := n.host("lan1"), n.host("lan2")
		n.Set(lab.HashMax, 256)
		n.snoopInKernel()
		joinUpTo := func(last uint16) {
			for group := range last {
				tv.Send(olderReport(n.flowTo(1 + group).Group))
				phone.Send(olderReport(n.flowTo(1 + group).Group))
			}
		}
		joinUpTo(200)
		n.awaitDiagnosis(nil)
		joinUpTo(232)
		full := n.awaitDiagnosis(nil, "problem table_full")[0]
		n.expectMentions(full, 256)
		n.applyFix(full)
		joinUpTo(300)
		n.awaitDiagnosis(nil)
	})
}

func TestDoctorLooksIntoEachVLAN(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, wire.IPv4, labtest.VLANFiltering)
	n.Set(lab.VLANFiltering, 1)
	n.Set(lab.Snooping, 1)
	n.host("lan1")
	n.Access("lan1", 10)
	router := n.host("wan")
	bothQuery := func() {
		router.Send(wire.Message{Type: wire.Query, Family: wire.IPv4, MaxResponse: time.Second})
		router.Send(wire.Message{Type: wire.Query, Family: wire.IPv6, MaxResponse: time.Second})
	}
	n.awaitDiagnosis(nil, "problem no_querier", "problem no_querier")
	bothQuery()
	n.applyFix(n.awaitDiagnosis(nil, "problem vlans_share_querier")[0])

	var findings []doctor.Finding
	n.eventually(func() error {
		bothQuery()
		line := n.doctorLine(nil)
		findings, _ = n.diagnosis(exec.Command(line[0], line[1:]...))
		if len(findings) != 3 || slices.ContainsFunc(findings, func(f doctor.Finding) bool { return f.VLAN != 10 }) {
			return fmt.Errorf("want two missing queriers and an address, all in VLAN 10, got %+v", findings)
		}
		return nil
	})
	n.applyFix(findings[0])
	n.awaitDiagnosis(nil, "note no_address")
}

func TestDoctorChangesNothingAndSendsNothing(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, wire.IPv4)
	tv := n.host("lan1")
	n.DisableIPv6(n.Name) // or the box would send neighbour discovery
	n.Set(lab.Snooping, 1)
	before, box := n.kernelState(), n.Self().MAC
	n.Lab.Settle()
	tv.Tap().Reset()

	n.awaitDiagnosis(nil, "problem no_querier", "problem no_querier")
	n.Lab.Settle()
	if diff := cmp.Diff(before, n.kernelState()); diff != "" {
		t.Errorf("the bridge changed:\n%s", diff)
	}
	// The kernel itself announces that it snoops, by joining 224.0.0.106.
	sent := tv.Tap().Frames(func(f lab.Frame) bool {
		return (f.SourceMAC == box || f.Type == wire.Query) && !slices.ContainsFunc(f.Records, func(r wire.Record) bool { return r.Group.IsLinkLocalMulticast() })
	})
	if len(sent) > 0 {
		t.Errorf("lan1 received %+v", sent)
	}
}

func TestDoctorFindsNftablesBridgeRules(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, wire.IPv4)
	n.snoopInKernel()
	n.tool("nft", "add table inet other; add chain inet other c; add rule inet other c accept; add table bridge unused")
	n.awaitDiagnosis(nil)
	n.tool("nft", "add table bridge guard; add chain bridge guard c { type filter hook forward priority 0; }; add rule bridge guard c ip protocol igmp drop")
	n.expectMentions(n.awaitDiagnosis(nil, "note nftables_rules")[0], "table guard.")
}

func TestDoctorNamesWhatSnoopdWouldLack(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, wire.IPv4)
	n.snoopInKernel()
	n.awaitDiagnosis(nil)
	line := n.doctorLine(nil)
	for _, c := range []struct {
		cmd         *exec.Cmd
		check, says string
	}{
		{withoutCapabilities(t, "-net_raw", line...), "missing_capability", "lacks CAP_NET_RAW."},
		{withoutCapabilities(t, "-bpf,-sys_admin", line...), "missing_capability", "lacks CAP_BPF."},
		{withoutCapabilities(t, "-net_admin", line...), "missing_capability", "lacks CAP_NET_ADMIN."},
		{withoutBPF(syscall.ENOSYS, line...), "missing_kernel_feature", "CONFIG_BPF_SYSCALL"},
		{withoutBPF(syscall.EPERM, line...), "missing_kernel_feature", "seccomp"},
	} {
		findings, checks := n.diagnosis(c.cmd)
		if doctor.Problems(findings) != 1 || findings[0].Check != c.check {
			t.Fatalf("want %s, got %q", c.check, checks)
		}
		n.expectMentions(findings[0], c.says)
	}
}

// asNobody runs snoopd through a descriptor, since its folder may be closed to other users.
func asNobody(t *testing.T, line []string) *exec.Cmd {
	program, err := os.Open(line[0])
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = program.Close() })
	cmd := exec.Command(labtest.Program(t, "setpriv"), slices.Concat([]string{"--reuid=65534", "--regid=65534", "--clear-groups", "/proc/self/fd/3"}, line[1:])...)
	cmd.ExtraFiles = []*os.File{program}
	return cmd
}

func TestDoctorSaysWhatItCouldNotCheck(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, wire.IPv4)
	findings, _ := n.diagnosis(asNobody(t, n.doctorLine(nil)))
	if doctor.Problems(findings) != 1 || findings[0].Check != "snooping_off" {
		t.Errorf("without root: %+v", findings)
	}

	d := n.start()
	n.awaitDiagnosis(d)
	if f := n.awaitDiagnosis(nil, "note not_checked")[0]; !strings.Contains(f.Fix, "--run-dir") {
		t.Errorf("with the wrong run directory: %+v", f)
	}
	findings, checks := n.diagnosis(asNobody(t, n.doctorLine(d)))
	if !slices.Equal(slices.Compact(checks), []string{"note not_checked"}) || !strings.Contains(findings[len(findings)-1].Fix, "sudo") {
		t.Errorf("without root, beside the daemon: %+v", findings)
	}
}

func TestDoctorFindsAHungDaemon(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, wire.IPv4)
	d := n.start()
	d.Signal(syscall.SIGSTOP)
	n.awaitDiagnosis(d, "problem daemon_unresponsive")
}

func TestDoctorIsQuietAboutAHealthyDaemonAndItsBridgeAlone(t *testing.T) {
	scenario(t, func(n *network) {
		n.Namespace.Bridge("docker0")
		tv, router := n.host("lan1"), n.host("wan")
		tv.Join(n.flow.Group)
		d := n.start()
		n.awaitDiagnosis(d)
		n.await(n.flow, tv)
		router.Querier(wire.Message{Family: n.family})
		n.await(n.flow, tv, router)
		n.eventually(func() error {
			if r := d.try("doctor"); r != (result{stdout: "No problems found on br0, where snoopd runs.\n"}) {
				return fmt.Errorf("got %+v", r)
			}
			return nil
		})
		if r := d.try("doctor", "docker0"); r.status != 3 || !strings.Contains(r.stdout, "PROBLEM on docker0: Snooping is off.") {
			n.t.Errorf("of the other bridge: %+v", r)
		}
		d.try("doctor", "lan1").expectOneLine(n.t, "lan1", "not a bridge", "br0")
	})
}

func TestDoctorFindsADaemonWithoutAQuerierOrAnAddress(t *testing.T) {
	t.Parallel()
	n := networkOn(t, wire.IPv4, labtest.New(t).Switch())
	d := n.start(`querier = "off"`)
	found := n.awaitDiagnosis(d, "problem no_querier", "problem no_querier")
	d.reloadWith(n.config(found[0].Commands...))
	found = n.awaitDiagnosis(d, "note no_address")
	d.reloadWith(n.config(strings.Replace(found[0].Commands[0], "ADDRESS", "10.0.0.2", 1)))
	n.awaitDiagnosis(d)
}

// fixPort turns the settings of a finding into those for one port.
func fixPort(f doctor.Finding, port string) string {
	return strings.Replace(strings.Join(f.Commands, "\n"), "PORT", port, 1)
}

func TestDoctorFindsCompetingQueriersAndMismatchedTimers(t *testing.T) {
	scenario(t, func(n *network) {
		d := n.start()
		router := n.querier("wan")
		n.awaitDiagnosis(d)
		rogue := n.querier("lan1")
		competing := n.awaitDiagnosis(d, "problem competing_queriers")[0]
		n.expectMentions(competing, router.ControlAddress(n.family), "wan", rogue.ControlAddress(n.family), "lan1")
		d.reloadWith(n.config(fixPort(competing, "lan1")))
		n.awaitDiagnosis(d)

		n.host("lan2").Advertiser(wire.Message{Family: n.family, QueryInterval: 30 * time.Second, Robustness: 2})
		n.expectMentions(n.awaitDiagnosis(d, "problem mismatched_timers")[0], "wan", "2m05s", "lan2", "30s")
	})
}

func TestDoctorFindsAnOldHost(t *testing.T) {
	scenario(t, func(n *network) {
		hub := n.Hub("lan1")
		old, recent := n.watch(hub.Host("old")), hub.Host("recent")
		old.ForceVersion(n.family, wire.IGMPv2)
		d := n.start()
		old.Join(n.flow.Group)
		n.awaitPruning()
		n.await(n.flow, old)
		n.awaitDiagnosis(d)
		recent.Join(n.flow.Group)
		found := n.awaitDiagnosis(d, "problem old_host")[0]
		n.expectMentions(found, old.ControlAddress(n.family), "lan1", n.flow.Group, wire.IGMPv2.Name(n.family))
	})
}

func TestDoctorFindsAListenerThatAnswersNothing(t *testing.T) {
	scenario(t, func(n *network) {
		tv, deaf, router := n.host("lan1"), n.host("lan2"), n.host("wan")
		d := n.start()
		tv.Join(n.flow.Group)
		deaf.Send(lastWords(n.flow.Group))
		n.await(n.flow, tv, deaf)
		router.Querier(wire.Message{Family: n.family})
		found := n.awaitDiagnosis(d, "problem silent_listener")[0]
		n.expectMentions(found, unowned[n.family], "lan2", n.flow.Group)
		d.reloadWith(n.config(fixPort(found, "lan2")))
		n.awaitDiagnosis(d)
	})
}

func TestDoctorWarnsBeforeALimitRefusesJoins(t *testing.T) {
	scenario(t, func(n *network) {
		tv := n.host("lan1")
		d := n.start(tomlPort("lan1", "max_groups = 10"))
		n.awaitPruning()
		for group := range uint16(8) {
			tv.Join(n.flowTo(1 + group).Group)
		}
		n.await(n.flowTo(8), tv)
		n.awaitDiagnosis(d)
		tv.Join(n.flowTo(9).Group)
		n.expectMentions(n.awaitDiagnosis(d, "problem table_full")[0], "lan1", "9 of at most 10")
		tv.Join(n.flowTo(10).Group)
		n.await(n.flowTo(10), tv)
		n.expectMentions(n.awaitDiagnosis(d, "problem table_full")[0], "lan1", "refuses")
		d.reloadWith(n.config("max_groups = 11"))
		n.expectMentions(n.awaitDiagnosis(d, "problem table_full")[0], "10 of at most 11")
	})
}
