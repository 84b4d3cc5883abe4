package test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// tomlPort returns a port entry of the configuration.
func tomlPort(name string, lines ...string) string {
	return fmt.Sprintf("[[bridge.port]]\nname = %q\n%s", name, strings.Join(lines, "\n"))
}

// tomlStatic returns a static entry of the configuration.
func tomlStatic(group netip.Addr, port string, sources ...netip.Addr) string {
	entry := fmt.Sprintf("[[bridge.static]]\ngroup = %q\nports = [%q]\n", group, port)
	if len(sources) > 0 {
		entry += tomlList("sources", sources...)
	}
	return entry
}

func tomlList[T fmt.Stringer](key string, values ...T) string {
	quoted := make([]string, len(values))
	for i, value := range values {
		quoted[i] = fmt.Sprintf("%q", value)
	}
	return fmt.Sprintf("%s = [%s]", key, strings.Join(quoted, ", "))
}

// tomlScaled sets a duration that a slow machine could not keep up with.
func tomlScaled(key string, value time.Duration) string {
	return fmt.Sprintf("%s = %q", key, labtest.Scale(value))
}

// reloadWith replaces the configuration file and reloads it.
func (d *daemon) reloadWith(config string) {
	d.t.Helper()
	d.configure(config)
	d.run("reload")
}

// expectInShowPorts asserts that `show ports` says these things of a port or, below it, of the bridge.
func (d *daemon) expectInShowPorts(port string, phrases ...string) {
	d.t.Helper()
	output := d.run("show", "ports", "--port", port)
	for _, phrase := range phrases {
		if !strings.Contains(strings.Join(strings.Fields(output), " "), phrase) {
			d.t.Errorf("show ports does not say %q:\n%s", phrase, output)
		}
	}
}

// expectCounted asserts that `show counters` has a port's counter at a value or above.
func (d *daemon) expectCounted(port, name string, least int) {
	d.t.Helper()
	if got := d.counter(name, "--port", port); got < uint64(least) {
		d.t.Errorf("%s of %s is %d, want at least %d", name, port, got, least)
	}
}

// joinOfAll returns one IGMPv3 or MLDv2 report that joins all the flows' groups.
func joinOfAll(flows ...lab.Flow) wire.Message {
	report := wire.Message{Type: wire.Report}
	for _, flow := range flows {
		report.Records = append(report.Records, wire.Record{Type: wire.ChangeToExclude, Group: flow.Group})
	}
	return report
}

func olderLeaveOf(group netip.Addr) wire.Message {
	return wire.Message{Type: wire.Leave, Version: wire.IGMPv2, Group: group}
}

// leaveOfGroup matches a leave in any version.
func leaveOfGroup(group netip.Addr) func(lab.Frame) bool {
	return func(f lab.Frame) bool {
		return f.Type == wire.Leave && f.Group == group || slices.ContainsFunc(f.Records, func(r wire.Record) bool {
			return r.Group == group && r.Type == wire.ChangeToInclude && len(r.Sources) == 0
		})
	}
}

// recordOf matches the reports that hold exactly this record.
func recordOf(kind wire.RecordType, group netip.Addr, sources ...netip.Addr) func(lab.Frame) bool {
	return func(f lab.Frame) bool {
		return slices.ContainsFunc(f.Records, func(r wire.Record) bool {
			return r.Type == kind && r.Group == group && slices.Equal(r.Sources, sources)
		})
	}
}

// queryAbout matches the queries about a group, or the general ones for the zero address.
func (n *network) queryAbout(group netip.Addr) func(lab.Frame) bool {
	return func(f lab.Frame) bool { return n.is(wire.Query)(f) && f.Group == group }
}

// awaitSeveral waits until so many matching frames have arrived at a host, and returns all.
func (n *network) awaitSeveral(at *lab.Host, count int, what string, match func(lab.Frame) bool) (frames []lab.Frame) {
	n.t.Helper()
	n.eventually(func() error {
		if frames = at.Tap().Frames(match); len(frames) < count {
			return fmt.Errorf("%s has received %d of %d %s", at, len(frames), count, what)
		}
		return nil
	})
	return frames
}

// expectNever asserts that no matching frame has arrived at a host.
func (n *network) expectNever(at *lab.Host, what string, match func(lab.Frame) bool) {
	n.t.Helper()
	if frames := at.Tap().Frames(match); len(frames) > 0 {
		n.t.Errorf("%s received %s: %+v", at, what, frames[0].Message)
	}
}

// expectApart asserts the time between two frames, give or take the delays of a busy machine.
func (n *network) expectApart(what string, first, second lab.Frame, least, most time.Duration) {
	n.t.Helper()
	slack := labtest.Scale(time.Second)
	if gap := second.Time.Sub(first.Time); gap < least-slack || gap > most+slack {
		n.t.Errorf("%s came %v apart, want %v to %v", what, gap, least, most)
	}
}

// expectNotBefore is a lower bound that no delay can break.
func (n *network) expectNotBefore(what string, frame lab.Frame, start time.Time, least time.Duration) {
	n.t.Helper()
	if after := frame.Time.Sub(start); after < least {
		n.t.Errorf("%s came after %v, want at least %v", what, after, least)
	}
}

// lowestAddress returns an address on the link that wins every election.
func (n *network) lowestAddress() netip.Addr {
	return netip.MustParseAddr([...]string{"10.0.0.1", "fe80::1"}[n.family])
}

// inEachReportMode runs a scenario with each value of the key "reports".
func inEachReportMode(t *testing.T, test func(n *network, setting string)) {
	t.Parallel()
	for _, mode := range []string{"forward", "proxy", "flood"} {
		t.Run(mode, func(t *testing.T) {
			scenario(t, func(n *network) { test(n, fmt.Sprintf("reports = %q", mode)) })
		})
	}
}
