package snoop

import (
	"fmt"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// This file plays the scenarios of testdata, whose README.md gives the notation.

type step struct {
	where, command string
	want           []string
}

type scenario struct {
	name  string
	steps []step
}

func readScenarios(t *testing.T, name string) (scenarios []*scenario) {
	path := filepath.Join("testdata", name+".txt")
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	common := &scenario{}
	current := common
	for i, line := range strings.Split(string(text), "\n") {
		switch trimmed := strings.TrimSpace(line); {
		case trimmed == "" || trimmed[0] == '#':
		case strings.HasPrefix(line, "== "):
			current = &scenario{line[3:], slices.Clone(common.steps)}
			scenarios = append(scenarios, current)
		case line[0] == '\t':
			last := &current.steps[len(current.steps)-1]
			last.want = append(last.want, trimmed)
		default:
			current.steps = append(current.steps, step{where: fmt.Sprintf("%s:%d", path, i+1), command: line})
		}
	}
	if len(scenarios) == 0 {
		t.Fatalf("%s holds no scenario", path)
	}
	return scenarios
}

func inBothFamilies(t *testing.T, test func(*testing.T, wire.Family)) {
	for _, family := range families {
		t.Run(family.String(), func(t *testing.T) { test(t, family) })
	}
}

func play(t *testing.T, name string) {
	for _, s := range readScenarios(t, name) {
		for _, family := range families {
			if other := "(" + (1 - family).String() + ")"; strings.HasSuffix(s.name, other) {
				continue
			}
			t.Run(s.name+"/"+family.String(), func(t *testing.T) {
				for seed := range uint64(2) {
					p := newPlayer(t, family, seed)
					for _, step := range s.steps {
						if got := p.do(step.command); !matches(got, step.want) {
							t.Fatalf("%s: %s\ngot:\n\t%s\nwant:\n\t%s", step.where, step.command, strings.Join(got, "\n\t"), strings.Join(step.want, "\n\t"))
						}
					}
					p.expectRest()
				}
			})
		}
	}
}

// matches compares lines in any order. A wanted line without a time fits any time.
func matches(got, want []string) bool {
	got = slices.Clone(got)
	for _, line := range want {
		i := slices.IndexFunc(got, func(g string) bool {
			_, untimed, _ := strings.Cut(g, " ")
			return g == line || g[0] == '+' && untimed == line
		})
		if i < 0 {
			return false
		}
		got = slices.Delete(got, i, i+1)
	}
	return len(got) == 0
}

// player carries out the commands of a scenario.
type player struct {
	*rig
	notation
	settings  Config
	iface     Interface
	described map[PortID]Port
	started   bool
	// batching holds the Flush back, as a caller does that has more events waiting.
	batching bool

	watched []string
	began   time.Time
	heard   []byte
	lines   []string
}

func newPlayer(t failer, family wire.Family, seed uint64) *player {
	p := &player{
		rig: newRig(t, DefaultConfig(), seed), notation: notation{t: t, family: family},
		settings: DefaultConfig(), described: map[PortID]Port{},
	}
	p.observe = p.record
	p.script("iface", "port p1", "port p2", "port p3", "watch entry flood query relay")
	return p
}

func (p *player) script(commands ...string) {
	for _, command := range commands {
		p.do(command)
	}
}

// do runs one command, and returns what the engine did about it.
func (p *player) do(command string) []string {
	words := strings.Fields(command)
	verb, args := words[0], words[1:]
	if !p.started && !slices.Contains([]string{"watch", "config", "iface", "port", "start"}, verb) {
		p.start()
		p.wait(200 * time.Second)
	}
	p.began, p.heard, p.lines = p.clock, nil, nil
	switch verb {
	case "watch":
		p.watched = args
	case "start":
		p.start()
	case "config":
		p.configure(args)
	case "iface":
		p.describeInterface(args)
	case "port":
		p.describePort(args[0], args[1:])
	case "wait":
		p.wait(p.duration(args[0]))
	case "skip":
		p.wait(p.duration(args[0]))
		p.lines = nil
	case "show":
		p.show(args[0], args[1:])
	case "batch":
		p.batching = args[0] == "on"
	default:
		p.act(verb, args)
	}
	if p.started && !p.batching {
		p.wait(0)
	}
	return p.lines
}

func (p *player) start() {
	p.started = true
	for _, id := range slices.Sorted(maps.Keys(p.described)) {
		p.SetPort(p.clock, p.described[id])
	}
	if d := p.domains[domainKey{0, p.family}]; d != nil {
		p.probe = d.probeGroup
	}
}

func (p *player) act(verb string, args []string) {
	var id PortID
	var vlan uint16
	if len(args) > 0 && args[0][0] == 'p' {
		id, vlan = p.place(args[0])
	}
	switch verb {
	case "move":
		p.Move(p.clock, id, vlan, macOf(args[1]))
	case "seen":
		p.Seen(p.clock, Station{id, vlan, macOf(args[1])}, p.clock.Add(-p.duration(args[2])))
	case "pong":
		p.Receive(p.clock, Frame{Port: id, VLAN: vlan, Data: neighborReply(p.family, macOf(args[1]))})
	case "local":
		p.SetLocalGroups(p.clock, 0, p.list(args))
	case "failover":
		p.Failover(p.clock, id)
	case "remove":
		p.RemovePort(p.clock, id)
	case "relearn":
		p.Relearn(p.clock, id)
	case "overload":
		p.Overload(p.clock, id)
	case "adopt":
		mode := FilterMode(p.choice(args[2], "INCLUDE", "EXCLUDE"))
		p.Adopt(p.clock, Entry{Port: id, VLAN: vlan, Group: p.address(args[1]), Mode: mode, Sources: p.list(args[3:])})
	case "adoptrouter":
		p.AdoptRouter(p.clock, id, vlan, p.family, p.duration(args[1]))
	case "hang":
		p.clock = p.clock.Add(p.duration(args[0]))
		p.began = p.clock
		p.RelearnAll(p.clock)
	case "restart":
		p.restart(args)
	case "clear":
		p.Clear(p.clock)
	case "stop":
		p.Stop(p.clock)
	default:
		p.send(verb, args[0], args[1:])
	}
}

func (p *player) send(place, sender string, words []string) {
	damage := words[len(words)-1]
	if damage == "corrupt" || damage == "truncated" {
		words = words[:len(words)-1]
	}
	var notTo PortID
	if name, ok := strings.CutPrefix(damage, "not="); ok {
		notTo, _ = p.place(name)
		words = words[:len(words)-1]
	}
	data := p.frame(p.message(sender, words))
	switch damage {
	case "corrupt":
		data[len(data)-1] ^= 0x10
	case "truncated":
		data = data[:len(data)-2]
	}
	id, vlan := p.place(place)
	p.heard = data
	p.Receive(p.clock, Frame{Port: id, VLAN: vlan, Data: data, NotTo: notTo})
}

func (p *player) prefixes(names string) (list []netip.Prefix) {
	for _, a := range p.list(strings.FieldsFunc(names, func(r rune) bool { return r == ',' })) {
		list = append(list, netip.PrefixFrom(a, a.BitLen()))
	}
	return list
}

// configure changes the given settings and keeps the others.
func (p *player) configure(options []string) {
	vlan, perVLAN := strings.CutPrefix(options[0], "vlan=")
	s := &p.settings.Settings
	if perVLAN {
		own := p.settings.For(uint16(p.number(vlan)))
		s, options = &own, options[1:]
	}
	for _, option := range options {
		key, value, _ := strings.Cut(option, "=")
		p.set(s, key, value)
	}
	if perVLAN {
		vlans := map[uint16]Settings{}
		maps.Copy(vlans, p.settings.VLANs)
		vlans[uint16(p.number(vlan))] = *s
		p.settings.VLANs = vlans
	}
	p.Configure(p.clock, p.settings)
}

func (p *player) set(s *Settings, key, value string) {
	durations := map[string]*time.Duration{
		"interval": &s.Timers.QueryInterval, "response": &s.Timers.QueryResponseInterval,
		"startup_interval": &s.Timers.StartupQueryInterval, "last_interval": &s.Timers.LastMemberQueryInterval,
		"unsolicited": &s.Timers.UnsolicitedReportInterval, "rejoin": &s.RejoinInterval, "leave_delay": &s.LeaveDelay,
	}
	numbers := map[string]*int{
		"robustness": &s.Timers.Robustness, "startup_count": &s.Timers.StartupQueryCount, "last_count": &s.Timers.LastMemberQueryCount,
		"max": &p.settings.MaxGroups, "vlan_max": &s.MaxVLANGroups,
	}
	flags := map[string]*bool{
		"ignore_v1": &s.IgnoreIGMPv1, "require_alert": &s.RequireRouterAlert, "require_local": &s.RequireLocalSource,
		"fast_termination": &s.MRD.FastTermination, "any_source": &s.AnySourceInSSM, "passive": &p.settings.Passive,
	}
	lists := map[string]*[]netip.Prefix{"flood": &s.Flood, "ssm": &s.SSM, "local": &s.LocalNetworks}
	switch {
	case durations[key] != nil:
		*durations[key] = p.duration(value)
	case numbers[key] != nil:
		*numbers[key] = p.number(value)
	case flags[key] != nil:
		*flags[key] = true
	case lists[key] != nil:
		*lists[key] = p.prefixes(value)
	case key == "map" && value == "":
		s.SSMMap = nil
	case key == "map":
		group, sources, _ := strings.Cut(value, ",")
		s.SSMMap = append(slices.Clip(s.SSMMap), SSMMapping{p.prefixes(group)[0], p.list(strings.Split(sources, ","))})
	case key == "mvr":
		p.settings.MVR.SourceVLAN = uint16(p.number(value))
	case key == "mvr_groups":
		p.settings.MVR.Groups = p.prefixes(value)
	case key == "mvr_receivers":
		p.settings.MVR.ReceiverVLANs = []uint16{uint16(p.number(value))}
	case key == "active":
		p.settings.Passive = false
	case key == "querier":
		s.Querier = QuerierMode(p.choice(value, "auto", "always", "off"))
	case key == "reports":
		s.Reports = ReportMode(p.choice(value, "forward", "proxy", "flood"))
	case key == "advertise":
		s.Advertise = AdvertiseMode(p.choice(value, "auto", "always", "off"))
	case key == "address":
		s.QuerierIPv4, s.QuerierIPv6 = addresses[value][wire.IPv4], addresses[value][wire.IPv6]
	case key == "version":
		s.IGMPVersion = wire.Version(p.number(value))
		s.MLDVersion = wire.Version(max(p.number(value), int(wire.MLDv1)))
	default:
		p.rig.t.Fatalf("no setting is called %q", key)
	}
}

func (p *player) describeInterface(options []string) {
	p.iface = Interface{MAC: macOf("box")}
	if !slices.Contains(options, "unnumbered") {
		p.iface.Addresses = []netip.Prefix{netip.PrefixFrom(addresses["box"][wire.IPv4], 24), netip.PrefixFrom(addresses["box"][wire.IPv6], 64)}
	}
	p.iface.Routes[p.family] = slices.Contains(options, "routes")
	for _, vlan := range []uint16{0, 10, 20, 30} {
		p.SetInterface(p.clock, vlan, p.iface)
	}
}

// describePort describes a port afresh. Its policy is for the VLAN in its name, or else for all.
func (p *player) describePort(place string, options []string) {
	id, only := p.place(place)
	port, vlans := Port{ID: id, Local: id == boxPort}, []string{"0"}
	var policy Policy
	flags := map[string]*bool{
		"isolated": &port.Isolated, "hairpin": &port.Hairpin, "unicast": &port.Unicast,
		"fast_leave": &policy.FastLeave, "sticky": &policy.Sticky,
	}
	for _, option := range options {
		switch key, value, _ := strings.Cut(option, "="); key {
		case "down":
			vlans = nil
		case "closed":
			port.Closed = Closure(p.choice(value, "open", "ports", "all"))
		case "vlans":
			vlans = strings.Split(value, ",")
		case "chip":
			port.InChip = [...]bool{true, true}
		case "pvid":
			port.PVID = uint16(p.number(value))
		case "max":
			port.MaxGroups = p.number(value)
		case "vlan_max":
			policy.MaxVLANGroups = p.number(value)
		case "router":
			policy.Router = RouterMode(p.choice(value, "auto", "always", "never"))
		case "allow":
			policy.Allow = p.prefixes(value)
		case "deny":
			policy.Deny = p.prefixes(value)
		case "static":
			list := p.list(strings.Split(value, ","))
			policy.Static = append(policy.Static, StaticGroup{list[0], list[1:]})
		default:
			*flags[key] = true
		}
	}
	for _, name := range vlans {
		vlan := PortVLAN{ID: uint16(p.number(name))}
		if only == 0 || only == vlan.ID {
			vlan.Policy = policy
		}
		port.VLANs = append(port.VLANs, vlan)
	}
	if p.described[id] = port; p.started {
		p.SetPort(p.clock, port)
	}
}
