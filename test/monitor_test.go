package test

import (
	"encoding/json"
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// monitor returns once the command is watching.
func (d *daemon) monitor(flags ...string) *lab.Process {
	d.t.Helper()
	p := d.namespace.Start(d.command(append([]string{"monitor"}, flags...)...))
	d.awaitLine(p, "Watching")
	return p
}

// awaitLine waits until a process has written a line with all the words.
func (d *daemon) awaitLine(p *lab.Process, words ...string) {
	d.t.Helper()
	labtest.Eventually(d.t, labtest.Patience, func() error {
		if output := p.Output(); !hasLine(output, words...) {
			return fmt.Errorf("no line has %q:\n%s", words, output[max(0, len(output)-4000):])
		}
		return nil
	})
}

// jsonLines decodes the whole lines of an output that are objects.
func jsonLines(t *testing.T, output string) (rows []row) {
	for line := range strings.Lines(output) {
		if strings.HasPrefix(line, "{") && strings.HasSuffix(line, "\n") {
			var r row
			if err := json.Unmarshal([]byte(line), &r); err != nil {
				t.Fatalf("%v: %s", err, line)
			}
			rows = append(rows, r)
		}
	}
	return rows
}

func TestMonitorPrintsEachKindOfEvent(t *testing.T) {
	scenario(t, func(n *network) {
		tv, next, router := n.host("lan1"), n.host("lan2"), n.host("wan")
		group, denied, old := n.flow.Group, n.flowTo(2).Group, n.flowTo(3).Group
		d := n.start(briskAnswers, `last_member_query_interval = "100ms"`, tomlPort("lan1", tomlList("deny", denied)))
		n.awaitPruning()
		text, asJSON, narrow := d.monitor(), d.monitor("--json"), d.monitor("--port", "wan")
		family, address := strings.ToLower(n.family.String()), tv.ControlAddress(n.family).String()

		listener := tv.Join(group)
		d.awaitLine(text, "br0 lan1: join "+group.String()+" by "+address)
		d.awaitLine(asJSON, `"event":"join"`, `"port":"lan1"`, `"group":"`+group.String(), `"mac":"`+tv.MAC.String())
		listener.Leave()
		d.awaitLine(text, "br0 lan1: leave "+group.String())
		n.Self().Join(group)
		d.awaitLine(text, "br0 br0: join "+group.String())
		tv.Send(olderReport(denied))
		d.awaitLine(text, "lan1: refuse "+denied.String(), "(denied)")

		// One host's leave has the group queried, and the other is dead.
		leave := olderLeaveOf(old)
		leave.SourceMAC, leave.Source = wire.MAC{2, 9, 9, 9, 9, 8}, next.ControlAddress(n.family)
		tv.Send(lastWords(old))
		tv.Send(leave)
		d.awaitLine(text, "lan1: expire "+old.String())

		phone := olderReport(n.flowTo(4).Group)
		phone.SourceMAC, phone.Source = wire.MAC{2, 9, 9, 9, 9, 9}, n.lowestAddress().Next()
		tv.Send(phone)
		d.awaitLine(text, "lan1: join "+phone.Group.String())
		frame := next.DataFrame(n.flow, 0, 0)
		copy(frame[6:], phone.SourceMAC[:])
		n.eventually(func() error { // the FDB must first have learned it on the old port
			tv.Inject(frame)
			n.Lab.Settle()
			next.Inject(frame)
			if !hasLine(text.Output(), "lan2: roam "+phone.SourceMAC.String()+" from lan1") {
				return fmt.Errorf("no roam in:\n%s", text.Output())
			}
			return nil
		})

		router.Querier(wire.Message{Family: n.family})
		d.awaitLine(text, "wan: "+family+" router found by query")
		d.awaitLine(text, "wan: "+family+" querier is "+router.ControlAddress(n.family).String())
		n.RemovePort("wan")
		d.awaitLine(narrow, "wan: "+family+" router lost")
		d.awaitLine(text, "br0: "+family+" querier lost")
		if strings.Contains(narrow.Output(), "lan1") {
			n.t.Errorf("--port wan prints:\n%s", narrow.Output())
		}

		d.stop()
		if awaitExit(n.t, text) != 1 || !hasLine(text.Output(), "snoopd", "stopped") {
			n.t.Errorf("monitor should say that snoopd has stopped:\n%s", text.Output())
		}
	})
}

func TestAStoppedMonitorLosesEventsAndIsToldButSlowsNobody(t *testing.T) {
	// More than fits into the backlog being written, the one being filled, and the socket.
	const joins = 12000
	s := newSite(t)
	busy, tv := s.host("busy"), s.host("tv")
	d := s.start("max_groups = 20000")
	s.awaitPruning()
	slow := d.monitor("--json", "--group", "239.200.0.0/16", "--port", "busy")
	slow.Signal(syscall.SIGSTOP)
	d.joinMany(busy, joins)
	s.barrier(busy)
	s.join(tv, 1)
	s.await(s.source, 1, tv)

	slow.Signal(syscall.SIGCONT)
	s.eventually(func() error {
		var seen, lost float64
		for _, event := range jsonLines(t, slow.Output()) {
			count, _ := event["count"].(float64)
			if lost += count; event["event"] == "join" {
				seen++
			}
		}
		if lost == 0 || seen+lost != joins {
			return fmt.Errorf("of %d joins, monitor printed %v and says that it lost %v", joins, seen, lost)
		}
		return nil
	})
}

func TestAnOlderQuerierIsLoggedAndOnlyIGMPv1AsAWarning(t *testing.T) {
	scenarioPerVersion(t, func(n *network, version wire.Version) {
		router := n.host("wan")
		d := n.start()
		router.Querier(wire.Message{Family: n.family, Version: version})
		d.awaitLine(d.Process, "querier found", "version="+version.Name(n.family))
		switch version {
		case wire.IGMPv1:
			d.awaitLine(d.Process, "level=WARN", "the querier speaks IGMPv1")
		case wire.IGMPv2:
			d.awaitLine(d.Process, "level=INFO", "the querier speaks an older version")
		default:
			if d.stop(); strings.Contains(d.Output(), "the querier speaks") {
				n.t.Error("the newest version should cause no remark")
			}
		}
	})
}

func TestHealthTellsALiveDaemonFromAStoppedOrMissingOne(t *testing.T) {
	s := newSite(t)
	d := s.start()
	d.run("health")
	d.Signal(syscall.SIGSTOP)
	d.try("health").expectOneLine(t, "did not answer")
	d.Signal(syscall.SIGCONT)
	d.run("health")
	d.stop()
	d.try("health").expectOneLine(t, "not running")
}
