package config

import (
	"strings"
	"testing"
	"time"

	"github.com/snoopd/snoopd/pkg/snoop"
)

func resolve(t *testing.T, c *Config, name string) *Bridge {
	t.Helper()
	b, err := c.Bridge(name)
	if b == nil {
		t.Fatalf("%s has no configuration: %v", name, err)
	}
	return b
}

func expectServed(t *testing.T, c *Config, served, others string) {
	t.Helper()
	for want, names := range map[bool]string{true: served, false: others} {
		for name := range strings.FieldsSeq(names) {
			if b, err := c.Bridge(name); c.Serves(name) != want || (b != nil) != want || err != nil {
				t.Errorf("%s should be served: %t; got %t, %v and %v", name, want, c.Serves(name), b, err)
			}
		}
	}
}

func TestAGlobCoversWhatItMatchesAndDoesNotExclude(t *testing.T) {
	for _, c := range []*Config{
		mustParse(t, `bridge = [{name = "vmbr*", exclude = ["vmbr9", "vmbr?v*"]}, {name = "fwbr[!0][0-9][0-9]i[0-9]"}]`),
		mustParse(t, "config bridge\noption name 'vmbr*'\nlist exclude vmbr9\nlist exclude 'vmbr?v*'\nconfig bridge\noption name 'fwbr[!0]*'"),
		ForBridges([]string{"vmbr*", "fwbr[!0]*"}, "vmbr9", "vmbr?v*"),
	} {
		expectServed(t, c, "vmbr vmbr0 vmbr90 fwbr100i0", "vmbr9 vmbr0v10 VMBR0 br0 fwbr010i0")
		same(t, &Bridge{Name: "vmbr0", Engine: Defaults()}, resolve(t, c, "vmbr0"))
		if c.Names("vmbr0") || c.Names("vmbr*") {
			t.Error("a glob counts as a name")
		}
	}
}

func TestAnExclusionHoldsForItsOwnEntryAlone(t *testing.T) {
	c := mustParse(t, `bridge = [
		{name = "*", exclude = "docker*", reports = "proxy"},
		{name = "docker1"},
		{name = "br*", exclude = "br1", reports = "flood"},
	]`)
	expectServed(t, c, "docker1 br0 br1", "docker0")
	for name, want := range map[string]snoop.ReportMode{"docker1": snoop.ReportsForward, "br0": snoop.ReportsFlood, "br1": snoop.ReportsProxy} {
		same(t, want, resolve(t, c, name).Engine.Reports)
	}
}

func TestLaterBridgeEntriesWinKeyByKey(t *testing.T) {
	merged := mustParse(t, header+`querier = "off"
		reports = "forward"
		flood = "239.2.0.0/16"
		max_groups = 7
		mrd = {advertise = "off", max_message_rate = 4}
		vlan = [{id = 10, igmp_version = 2, max_groups = 3, mrd.fast_termination = true}, {id = 20}]
		port = [{name = "*", sticky = true, router = "never"}, {name = "lan1", sticky = false}]
		static = [{group = "239.1.1.1", ports = "lan1"}, {group = "239.1.1.2", ports = "lan1"}]`).Bridges[0]
	for _, file := range []string{"testdata/globs.toml", "testdata/globs.uci"} {
		c := mustParse(t, read(t, file))
		b := resolve(t, c, "br0")
		same(t, &merged, b)
		same(t, merged.Written(10), b.Written(10))

		other := resolve(t, c, "lan")
		same(t, snoop.ReportsProxy, other.Engine.Reports)
		same(t, snoop.Policy{Router: snoop.RouterNever, Sticky: true}, other.Policy("lan2", 0))
		same(t, snoop.Policy{}, other.Policy("lan", 0)) // the box
		expectServed(t, c, "br1", "docker0")
	}
}

func TestAnEntryMayRelyOnAWiderOne(t *testing.T) {
	c := mustParse(t, `bridge = [{name = "*", query_response_interval = 1}, {name = "vmbr*", query_interval = 5}, {name = "br0", query_interval = 4}]`)
	same(t, 5*time.Second, resolve(t, c, "vmbr1").Engine.Timers.QueryInterval)
	same(t, 4*time.Second, resolve(t, c, "br0").Engine.Timers.QueryInterval)
}

func TestGlobsThatContradictEachOtherFailOnlyWhereBothMatch(t *testing.T) {
	c := mustParse(t, "bridge = [{name = 'a*', query_interval = 20},\n{name = '*b', query_response_interval = 30}]")
	expectServed(t, c, "a b", "c")
	if _, err := c.Bridge("ab"); err == nil || !strings.HasPrefix(err.Error(), "f:2: query_response_interval") {
		t.Errorf("got %v", err)
	}
}

func TestANameThatLooksLikeAGlobStillStandsForItsBridge(t *testing.T) {
	c := mustParse(t, `bridge = [{name = 'br['}, {name = 'br\0'}, {name = 'lan[1]'}]`)
	expectServed(t, c, `br[ br\0 lan[1]`, "br br0")
}

func TestTheReferenceServesAllButTheBridgesOfContainerEngines(t *testing.T) {
	expectServed(t, mustParse(t, read(t, referenceFile)),
		"br0 vmbr0 vmbr0v10 fwbr100i0 virbr0 br-lan br-ex br-dead br-provider-ext",
		"docker0 docker_gwbridge br-3f2a1b9c0d1e podman0 podman12 cni-podman0 cni0 nerdctl0 kube-bridge cbr0 weave hassio lxcbr0 lxdbr0 incusbr0")
}
