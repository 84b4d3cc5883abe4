package snoop

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// This file reads and writes the messages of testdata/README.md.

// addresses gives each name of the notation its address in both families.
var addresses = func() map[string][2]netip.Addr {
	names := map[string][2]netip.Addr{"anon": anonymous}
	add := func(name, v4, v6 string) {
		names[name] = [2]netip.Addr{netip.MustParseAddr(v4), netip.MustParseAddr(v6)}
	}
	add("G", "239.1.0.1", "ff15::1:1")
	add("H", "239.1.0.2", "ff15::1:2")
	add("K", "239.1.0.3", "ff15::1:3")
	add("L", "239.1.0.4", "ff15::1:4")
	add("SSM", "232.1.0.1", "ff35::8000:1")
	add("SSDP", "239.255.255.250", "ff05::c")
	add("ALL", "224.0.0.1", "ff02::1")
	add("ROUTERS", "224.0.0.2", "ff02::2")
	add("MAPPED", "10.1.0.1", "::ffff:239.1.0.1")
	add("box", "10.0.0.50", "fe80::50")
	add("high", "10.0.0.90", "fe80::90")
	add("far", "198.51.100.1", "2001:db8:f::1")
	add("top", "223.255.255.254", "fe80::ffff:ffff:ffff:fffe")
	add("nowhere", "0.0.0.0", "::")
	for i := 1; i <= 8; i++ {
		add(string(rune('a'+i-1)), fmt.Sprint("192.0.2.", i), fmt.Sprint("2001:db8::", i))
		add(fmt.Sprint("r", i), fmt.Sprint("10.0.0.", i), fmt.Sprint("fe80::", i))
		add(fmt.Sprint("h", i), fmt.Sprint("10.0.0.10", i), fmt.Sprint("fe80::10", i))
	}
	return names
}()

// macOf spells a name in a MAC address.
func macOf(name string) wire.MAC {
	mac := wire.MAC{0x02}
	copy(mac[1:], name)
	return mac
}

func nameOfMAC(mac wire.MAC) string { return strings.TrimRight(string(mac[1:]), "\x00") }

// notation translates names in one family.
type notation struct {
	t      failer
	family wire.Family
	// probe is the group that the name PROBE stands for.
	probe netip.Addr
}

func (n *notation) address(name string) netip.Addr {
	if name == "PROBE" {
		return n.probe
	}
	pair, ok := addresses[name]
	if !ok {
		n.t.Fatalf("no address is called %q", name)
	}
	return pair[n.family]
}

func (n *notation) list(names []string) (list []netip.Addr) {
	for _, name := range names {
		list = append(list, n.address(name))
	}
	return list
}

func (n *notation) names(list ...netip.Addr) string {
	var names []string
	for _, a := range list {
		name := a.String()
		for known, pair := range addresses {
			if pair[n.family] == a && name != "anon" {
				name = known
			}
		}
		if a == n.probe {
			name = "PROBE"
		}
		names = append(names, name)
	}
	return strings.Join(names, " ")
}

func (n *notation) duration(text string) time.Duration {
	d, err := time.ParseDuration(text)
	if err != nil {
		n.t.Fatalf("%v", err)
	}
	return d
}

func (n *notation) number(text string) int {
	i, err := strconv.Atoi(text)
	if err != nil {
		n.t.Fatalf("%v", err)
	}
	return i
}

func (n *notation) choice(text string, choices ...string) uint8 {
	i := slices.Index(choices, text)
	if i < 0 {
		n.t.Fatalf("%q is none of %v", text, choices)
	}
	return uint8(i)
}

var labelNames = []string{"standin", "copy", "copyofstandin", "noquerier"}

// message builds what a sender says in words such as "TO_EX G a b; ALLOW H c".
func (n *notation) message(sender string, words []string) *wire.Message {
	m := &wire.Message{Family: n.family, Source: n.address(sender), SourceMAC: macOf(sender)}
	words = slices.DeleteFunc(slices.Clone(words), func(word string) bool { return n.option(m, word) })
	switch verb, rest := words[0], words[1:]; verb {
	case "report":
		m.Type, m.Version, m.Group = wire.Report, cmp.Or(m.Version, wire.IGMPv2), n.address(rest[0])
	case "leave":
		m.Type, m.Group = wire.Leave, n.address(rest[0])
	case "general":
		m.Type, m.MaxResponse = wire.Query, cmp.Or(m.MaxResponse, 10*time.Second)
	case "query":
		m.Type, m.MaxResponse = wire.Query, cmp.Or(m.MaxResponse, time.Second)
		m.Group, m.Sources = n.address(rest[0]), n.list(rest[1:])
	case "advertisement":
		m.Type, m.AdvertisementInterval = wire.Advertisement, n.duration(rest[0])
	case "solicitation":
		m.Type = wire.Solicitation
	case "termination":
		m.Type = wire.Termination
	case "hello":
		m.Type, m.Holdtime = wire.Hello, n.duration(rest[0])
	case "dvmrp":
		m.Type = wire.DVMRPProbe
	default:
		m.Type = wire.Report
		for text := range strings.SplitSeq(strings.Join(words, " "), ";") {
			fields := strings.Fields(text)
			kind := 1 + n.choice(fields[0], "IS_IN", "IS_EX", "TO_IN", "TO_EX", "ALLOW", "BLOCK", "UNKNOWN")
			m.Records = append(m.Records, wire.Record{Type: wire.RecordType(kind), Group: n.address(fields[1]), Sources: n.list(fields[2:])})
		}
	}
	return m
}

func (n *notation) option(m *wire.Message, word string) bool {
	switch key, value, _ := strings.Cut(word, "="); key {
	case "v1", "v2":
		m.Version = wire.Version(key[1] - '0')
	case "S":
		m.Suppress = true
	case "noalert":
		m.NoRouterAlert = true
	case "from":
		m.Source = n.address(value)
	case "to":
		m.Destination = n.address(value)
	case "mac":
		m.DestinationMAC = macOf(value)
	case "within":
		m.MaxResponse = n.duration(value)
	case "qrv":
		m.Robustness = n.number(value)
	case "qqi":
		m.QueryInterval = n.duration(value)
	case "label":
		m.Label, m.ECN = labelStandIn+uint16(n.choice(value, labelNames...)), labelECN
	case "id":
		m.Label = labelStandIn + uint16(n.choice(value, labelNames...))
	default:
		return false
	}
	return true
}

// spell is the inverse of message. It leaves out what is usual.
func (n *notation) spell(m *wire.Message) string {
	var words []string
	add := func(when bool, word ...string) {
		if when {
			words = append(words, word...)
		}
	}
	var records []string
	for _, r := range m.Records {
		kind := r.Type.String()
		if r.Type > wire.BlockOldSources {
			kind = "UNKNOWN"
		}
		records = append(records, kind+" "+n.names(append([]netip.Addr{r.Group}, r.Sources...)...))
	}
	query, general := m.Type == wire.Query, m.Type == wire.Query && !m.Group.IsValid()
	add(len(records) > 0, strings.Join(records, "; "))
	add(general, "general")
	add(len(records) == 0 && !general, m.Type.String())
	add(m.Group.IsValid(), n.names(append([]netip.Addr{m.Group}, m.Sources...)...))
	add(m.Suppress, "S")
	add(m.Version == wire.IGMPv1, "v1")
	add(query && m.Version == wire.IGMPv2, "v2")
	add(general && m.MaxResponse != 10*time.Second || query && !general && m.MaxResponse != time.Second, "within="+seconds(m.MaxResponse))
	add(m.Robustness != 0 && m.Robustness != 2, fmt.Sprint("qrv=", m.Robustness))
	add(m.QueryInterval != 0 && m.QueryInterval != 125*time.Second, "qqi="+seconds(m.QueryInterval))
	add(m.DestinationMAC[0]&1 == 0, "mac="+nameOfMAC(m.DestinationMAC))
	add(m.Source != anonymous[n.family], "from="+n.names(m.Source))
	return strings.Join(words, " ")
}

func seconds(d time.Duration) string { return strconv.FormatFloat(d.Seconds(), 'f', -1, 64) + "s" }

// boxPort is the bridge device, which the notation calls p0.
const boxPort PortID = 100

func (n *notation) place(word string) (PortID, uint16) {
	name, vlan, _ := strings.Cut(word, ".")
	return cmp.Or(PortID(n.number(name[1:])), boxPort), uint16(n.number(cmp.Or(vlan, "0")))
}

func nameOfPlace(id PortID, vlan uint16) string {
	return strings.TrimSuffix(fmt.Sprintf("p%d.%d", id%boxPort, vlan), ".0")
}
