package metrics

import (
	"sort"
	"strconv"
	"strings"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/traffic"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// collection reads the metrics from the daemon's state. It never walks the memberships.
type collection struct {
	page
	build, pruning, querier, otherQueriers, routerPorts *metric
	memberships, atLimit, overloaded, limitHits         *metric
	received, sent, dropped, tolerated, policy          *metric
	lapses, repairs, packets, octets, logLinesDropped   *metric
}

func newCollection() *collection {
	c := &collection{}
	c.build = c.metric("build_info", "The version and commit of snoopd.")
	c.pruning = c.metric("pruning", "1 while groups go only to their listeners and routers, 0 while they flood.")
	c.querier = c.metric("is_querier", "1 while snoopd is the querier.")
	c.otherQueriers = c.metric("other_queriers", "Live queriers other than snoopd.")
	c.routerPorts = c.metric("router_ports", "Ports that lead to a multicast router.")
	c.memberships = c.metric("memberships", "Groups that a port has joined, in all its VLANs.")
	c.atLimit = c.metric("port_at_limit", "1 while max_groups refuses a port further joins.")
	c.overloaded = c.metric("port_overloaded", "1 while a port is flooded for passing a safety limit.")
	c.limitHits = c.metric("limit_hits_total", "Refusals by max_groups or max_message_rate, and times that a safety limit took effect.")
	c.received = c.metric("messages_received_total", "Control messages received, by type.")
	c.sent = c.metric("messages_sent_total", "Control frames sent or relayed, by type.")
	c.dropped = c.metric("messages_dropped_total", "Control messages or records that were ignored, by reason.")
	c.tolerated = c.metric("messages_tolerated_total", "Irregular control messages that were accepted, by reason.")
	c.policy = c.metric("policy_actions_total", "Times that an option took effect.")
	c.lapses = c.metric("lease_lapses_total", "Times that snoopd stalled and the kernel snooped for itself.")
	c.repairs = c.metric("repairs_total", "Times that snoopd caught up with the kernel or repaired its state, by kind.")
	c.packets = c.metric("group_packets_total", "Packets of a group sent by a port.")
	c.octets = c.metric("group_bytes_total", "Bytes of a group sent by a port.")
	c.logLinesDropped = c.metric("log_lines_dropped_total", "Log lines that standard error did not take.")
	return c
}

func (c *collection) addBridge(b *view.Bridge) {
	ofVLAN := func(vlan uint16, family wire.Family) string {
		return labels("bridge", b.Name, "vlan", strconv.Itoa(int(vlan)), "family", string(view.FamilyName(family)))
	}
	ofPort := func(port snoop.PortID) string { return labels("bridge", b.Name, "port", b.Place(port, 0).Port) }

	// What alerts depend on is there from the start, since increase() misses a series' first value.
	c.lapses.add(labels("bridge", b.Name), 0)
	for s := range b.Engine.Ports() {
		vlan, port := ofVLAN(s.VLAN, s.Family), ofPort(s.Port)
		c.pruning.raise(vlan, s.Pruning)
		c.querier.add(vlan, 0)
		c.otherQueriers.add(vlan, 0)
		if c.routerPorts.add(vlan, 0); s.Router {
			c.routerPorts.add(vlan, 1)
		}
		c.memberships.add(port+","+labels("family", string(view.FamilyName(s.Family))), uint64(s.Groups))
		c.atLimit.raise(port, s.AtLimit)
		c.overloaded.raise(port, s.Overloaded)
		c.limitHits.add(port, 0)
	}
	for q := range b.Engine.Queriers() {
		if q.Self {
			c.querier.raise(ofVLAN(q.VLAN, q.Family), true)
		} else {
			c.otherQueriers.add(ofVLAN(q.VLAN, q.Family), 1)
		}
	}
	for count := range b.Engine.Counts() {
		c.addCount(b.Name, ofPort(count.Port), count.Counter.String(), count.Value)
	}
	for _, count := range b.Counts {
		c.addCount(b.Name, ofPort(count.Port), count.Name, count.Value)
	}
}

// addCount files a counter by the class that begins its name. It stays with its
// port, because a sum over ports would fall when one of them leaves.
func (c *collection) addCount(bridge, port, name string, value uint64) {
	if name == snoop.DropMaxGroups.String() || name == "drop_rate_limit" {
		c.limitHits.add(port, value)
	}
	switch class, rest, _ := strings.Cut(name, "_"); class {
	case "rx":
		c.received.add(port+","+labels("type", rest), value)
	case "tx":
		c.sent.add(port+","+labels("type", rest), value)
	case "drop":
		c.dropped.add(port+","+labels("reason", rest), value)
	case "tolerated":
		c.tolerated.add(port+","+labels("reason", rest), value)
	case "policy":
		c.policy.add(port+","+labels("action", rest), value)
	case "limit":
		c.limitHits.add(port, value)
	case "lease":
		c.lapses.add(labels("bridge", bridge), value)
	case "log": // it belongs to the process, and every bridge repeats it
	default:
		c.repairs.add(labels("bridge", bridge, "kind", name), value)
	}
}

// addTraffic keeps the flows that have carried the most.
func (c *collection) addTraffic(reading []bpf.Traffic, places traffic.Places) {
	sort.Slice(reading, func(i, j int) bool { return reading[i].Bytes > reading[j].Bytes })
	for _, t := range reading {
		switch at, known := places.Of(t.Key); {
		case !known:
		case len(c.packets.values) == maxSeries:
			c.packets.omitted++
			c.octets.omitted++
		default:
			flow := labels("bridge", at.Bridge, "vlan", strconv.Itoa(int(at.VLAN)), "port", at.Port, "group", t.Group.String())
			c.packets.add(flow, t.Packets)
			c.octets.add(flow, t.Bytes)
		}
	}
}
