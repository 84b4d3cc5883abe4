package test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab/labtest"
)

// metricsAddress is in the daemon's own namespace.
const metricsAddress = "127.0.0.1:9100"

func (n *network) startWithFlags(flags string, lines ...string) *daemon {
	n.t.Helper()
	d := newDaemon(n.t, n.Namespace, n.config(lines...))
	takeTurn(func() {
		d.launch("sh", "-c", `exec "$@" `+flags, "sh")
		d.awaitLog("serving metrics")
	})
	return d
}

func (n *network) fetch(path string) (page string, err error) {
	var conn net.Conn
	if err := n.Do(func() (err error) {
		conn, err = net.Dial("tcp", metricsAddress)
		return err
	}); err != nil {
		return "", err
	}
	defer conn.Close()
	fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: %s\r\n\r\n", path, metricsAddress)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if response.StatusCode != http.StatusOK {
		return "", fmt.Errorf("%s: %s", response.Status, body)
	}
	return string(body), err
}

// awaitMetrics returns a page that has lines with each of these beginnings.
func (n *network) awaitMetrics(lines ...string) (page string) {
	n.t.Helper()
	n.eventually(func() (err error) {
		page, err = n.fetch("/metrics")
		for _, line := range lines {
			if err == nil && !strings.Contains(page, "\n"+line) {
				err = fmt.Errorf("no %s in:\n%s", line, page)
			}
		}
		return err
	})
	return page
}

func TestMetricsFollowTheBridgeAndPassPromtool(t *testing.T) {
	s := newSite(t)
	tv, odd := s.host("lan1"), s.host(`a"b\c`)
	d := s.startWithFlags("--metrics :9100", briskAnswers, "flood = []", tomlPort("lan1", "max_groups = 8"))
	s.awaitMetrics(`snoopd_is_querier{bridge="br0",vlan="0",family="ipv6"} 1`, `snoopd_limit_hits_total{bridge="br0",port="lan1"} 0`)
	if body, err := s.fetch("/healthz"); body != "ok\n" {
		t.Errorf("/healthz gives %q, %v", body, err)
	}

	router := s.query(s.host("wan"))
	s.join(odd, 1)
	s.await(s.source, 1, odd, router)
	d.joinMany(tv, 20)
	d.Signal(syscall.SIGSTOP)
	time.Sleep(1100 * time.Millisecond) // the lease
	d.Signal(syscall.SIGCONT)
	page := s.awaitMetrics(
		`snoopd_pruning{bridge="br0",vlan="0",family="ipv4"} 1`,
		`snoopd_is_querier{bridge="br0",vlan="0",family="ipv6"} 0`,
		`snoopd_other_queriers{bridge="br0",vlan="0",family="ipv6"} 1`,
		`snoopd_router_ports{bridge="br0",vlan="0",family="ipv4"} 1`,
		`snoopd_memberships{bridge="br0",port="a\"b\\c",family="ipv4"} 1`,
		`snoopd_port_at_limit{bridge="br0",port="lan1"} 1`,
		`snoopd_messages_dropped_total{bridge="br0",port="lan1",reason="max_groups"} `,
		`snoopd_messages_received_total{bridge="br0",port="wan",type="query"} `,
		`snoopd_lease_lapses_total{bridge="br0"} `,
	)
	for _, unwanted := range []string{`snoopd_lease_lapses_total{bridge="br0"} 0`, `snoopd_limit_hits_total{bridge="br0",port="lan1"} 0`, "snoopd_group_"} {
		if strings.Contains(page, unwanted) {
			t.Errorf("the page has %s", unwanted)
		}
	}
	if s.isCounting() {
		t.Error("packets are counted though the metrics do not ask for it")
	}
	d.stop()

	t.Run("promtool", func(t *testing.T) {
		check := exec.Command(labtest.Program(t, "promtool"), "check", "metrics")
		check.Stdin = strings.NewReader(page)
		if output, err := check.CombinedOutput(); err != nil {
			t.Errorf("%v: %s", err, output)
		}
	})
}

func TestTrafficMetricsCountEachPacketThoughATopComesAndGoes(t *testing.T) {
	s := newSite(t)
	tv := s.host("lan1")
	d := s.startWithFlags("--metrics localhost:9100 --metrics-traffic", briskAnswers)
	s.await(s.source, unjoined)
	s.report(tv, 1)
	s.barrier(tv)
	for _, family := range siteFamilies {
		flow := s.flow
		flow.Group = labtest.Group(family, 1)
		s.source.Burst(flow, 4)
		d.run("top", "--count", "1", "--interval", "100ms")
		s.source.Burst(flow, 3)
		labels := fmt.Sprintf(`{bridge="br0",vlan="0",port="lan1",group="%v"}`, flow.Group)
		s.awaitMetrics(
			"snoopd_group_packets_total"+labels+" 7\n",
			fmt.Sprintf("snoopd_group_bytes_total%s %d\n", labels, 7*len(s.source.DataFrame(flow, 0, 0))))
	}
}

func TestMetricsAreOffByDefaultAndATakenPortIsRefused(t *testing.T) {
	s := newSite(t)
	d := s.start()
	if _, err := s.fetch("/metrics"); err == nil {
		t.Error("metrics are served without --metrics")
	}
	d.stop()

	var taken net.Listener
	s.Lab.Check(s.Do(func() (err error) {
		taken, err = net.Listen("tcp", metricsAddress)
		return err
	}), "take the port")
	defer taken.Close()
	d.try("run", s.Name, "--metrics", metricsAddress).expectOneLine(t, metricsAddress, "in use", "--metrics")
}
