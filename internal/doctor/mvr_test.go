package doctor

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/snoop"
)

func TestMVRFindings(t *testing.T) {
	for _, c := range []struct {
		facts   view.MVRFacts
		querier snoop.QuerierMode
		want    []string
	}{
		{facts: view.MVRFacts{Fed: true}},
		{want: []string{"mvr_no_source"}},
		{facts: view.MVRFacts{Fed: true, Crowded: 1, Firewalled: true}, want: []string{"mvr_full", "mvr_firewall"}},
		{facts: view.MVRFacts{Fed: true}, querier: snoop.QuerierOff, want: []string{"mvr_no_querier"}},
	} {
		r, cfg := newRig(t, 0), snoop.DefaultConfig()
		cfg.Querier, cfg.MVR = c.querier, snoop.MVR{SourceVLAN: 100, Groups: []netip.Prefix{netip.PrefixFrom(group(0), 16)}}
		r.engine.Configure(r.now, cfg)
		r.engine.SetPort(r.now, snoop.Port{ID: 1, VLANs: []snoop.PortVLAN{{ID: 10}}})
		r.engine.Adopt(r.now, snoop.Entry{Port: 1, VLAN: 10, Group: group(1), Mode: snoop.Exclude})
		x := newExamination(&view.Bridge{Engine: r.engine, Config: &config.Bridge{Engine: cfg}, MVRFacts: c.facts}, nil)
		x.checkMVR()
		var got []string
		for _, f := range x.findings {
			got = append(got, f.Check)
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}
