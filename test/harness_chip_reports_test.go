package test

import (
	"fmt"
	"os/exec"
	"slices"
	"strings"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/view"
)

// expectChipReported holds status and doctor to what prunes the pc's port.
func (c *chipBox) expectChipReported(d *daemon, reason, status, prunedBy string) {
	c.t.Helper()
	c.eventually(func() error {
		s := d.statusOf()
		if s.Chip == nil || !slices.Equal(s.Chip.Ports, portsOf(c.source, c.tv, c.pc, c.uplink)) || !strings.HasPrefix(s.Chip.Reason, reason) {
			return fmt.Errorf("status says of the chip %+v, want %q", s.Chip, reason)
		}
		for _, p := range s.Ports {
			if p.Port == c.pc.Name && (p.PrunedBy != prunedBy || p.Status != status) || p.Port == c.phone.Name && p.PrunedBy != "software" {
				return fmt.Errorf("status says %+v", p)
			}
		}
		return nil
	})
	c.expectFinding(d, "hardware_offload", reason)
}

// expectFinding waits until doctor has a finding with these words. The daemon may be nil.
func (c *chipBox) expectFinding(d *daemon, check, words string) {
	c.t.Helper()
	c.eventually(func() error {
		line := c.doctorLine(d)
		findings, _ := c.diagnosis(exec.Command(line[0], line[1:]...))
		for _, f := range findings {
			if f.Check == check && strings.Contains(f.Summary, words) {
				return nil
			}
		}
		return fmt.Errorf("doctor has no %s that says %q: %+v", check, words, findings)
	})
}

// expectExplained holds explain to the packets on every watched port, and to some words of its reasons.
func (c *chipBox) expectExplained(d *daemon, flow lab.Flow, reasons map[*lab.Host]string) {
	c.t.Helper()
	answers := decode[[]view.Answer](d, "explain", flow.Group.String())
	for i, got := range c.source.Measure(flow, 1, c.hosts...) {
		h := c.hosts[i]
		if !slices.ContainsFunc(answers, func(a view.Answer) bool {
			return a.Port == h.Name && a.Forward == (got > 0) && strings.Contains(a.Reason, reasons[h])
		}) {
			c.t.Errorf("%s got %d packets, and its reason should say %q, but explain says %+v", h, got, reasons[h], answers)
		}
	}
}
