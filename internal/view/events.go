package view

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// The kinds of Event that tell of the monitor itself.
const (
	// Watching comes first, once nothing can be missed unnoticed.
	Watching = "watching"
	// Lost stands for events that a slow reader had no room for.
	Lost = "lost"
)

// Event is one line of "snoopd monitor". What does not apply is left out.
type Event struct {
	Time time.Time `json:"time"`
	Kind string    `json:"event"`
	Place
	Family   Family     `json:"family,omitempty"`
	Group    netip.Addr `json:"group,omitzero"`
	Address  netip.Addr `json:"address,omitzero"`
	MAC      string     `json:"mac,omitempty"`
	From     string     `json:"from,omitempty"`
	Version  string     `json:"version,omitempty"`
	Self     bool       `json:"self,omitempty"`
	Evidence string     `json:"evidence,omitempty"`
	// Counter names the one that went up, for a refusal or a limit.
	Counter string `json:"counter,omitempty"`
	Count   uint64 `json:"count,omitempty"`

	GroupName string `json:"group_name,omitempty"`
	HostName  string `json:"host_name,omitempty"`
}

var eventKinds = [...]string{
	snoop.Joined: "join", snoop.Left: "leave", snoop.Expired: "expire", snoop.Roamed: "roam",
	snoop.RouterFound: "router_found", snoop.RouterLost: "router_lost", snoop.QuerierChanged: "querier",
	snoop.Refused: "refuse", snoop.LimitReached: "limit", snoop.Recovered: "recover", snoop.Mismatch: "mismatch",
}

// EventKey is what an event is filtered by.
func (b *Bridge) EventKey(e *snoop.Event) Key {
	key := Key{Place: b.Place(e.Port, e.VLAN), Group: e.Group}
	if e.Kind != snoop.Recovered && e.Kind != snoop.Roamed { // these concern both families
		key.Family = FamilyName(e.Family)
	}
	return key
}

// Event words an event of the bridge's engine that happened at b.Now.
func (b *Bridge) Event(e *snoop.Event) Event {
	key := b.EventKey(e)
	event := Event{
		Time: b.Now, Kind: "unknown", Place: key.Place, Family: key.Family, Group: e.Group, Address: e.Address,
		From: b.Place(e.From, 0).Port, Version: versionName(e.Version, e.Family), Self: e.Self,
	}
	if int(e.Kind) < len(eventKinds) {
		event.Kind = eventKinds[e.Kind]
	}
	if e.MAC != (wire.MAC{}) {
		event.MAC = e.MAC.String()
	}
	if e.Evidence != 0 {
		event.Evidence = e.Evidence.String()
	}
	if e.Reason != 0 {
		event.Counter = e.Reason.String()
	}
	return event
}

// String returns one line, without its end.
func (e *Event) String() string {
	n := notes{e.Time.Format("15:04:05.000")}
	n.addIf(e.Bridge != "", Text(e.Bridge))
	n.addIf(e.VLAN != 0, "vlan "+strconv.Itoa(int(e.VLAN)))
	n.addIf(e.Port != "", Text(e.Port))
	line := strings.Join(n, " ") + ": " + e.words()
	// Names come last, so that the other words keep their places.
	var named notes
	named.addIf(e.GroupName != "", e.GroupName)
	if named.addHost(e.HostName); len(named) > 0 {
		line += " [" + Text(strings.Join(named, ", ")) + "]"
	}
	return line
}

func (e *Event) words() string {
	host, group, family := e.MAC, e.Group.String(), string(e.Family)
	if e.Address.IsValid() && (host == "" || !e.Address.IsUnspecified()) {
		host = e.Address.String()
	}
	with := func(word, value string) string {
		if value == "" {
			return ""
		}
		return " " + word + " " + value
	}
	switch e.Kind {
	case Lost:
		return fmt.Sprintf("lost %d events, because they were read too slowly", e.Count)
	case "join", "leave", "expire":
		return e.Kind + " " + group + with("by", host)
	case "roam":
		return "roam " + host + with("from", Text(e.From))
	case "router_found":
		return family + " router found by " + e.Evidence + with("from", host)
	case "router_lost":
		return family + " router lost"
	case "querier":
		switch {
		case e.Self:
			return family + " querier is snoopd"
		case e.Address.IsValid():
			return family + " querier is " + e.Address.String() + " (" + e.Version + ")"
		}
		return family + " querier lost"
	case "refuse":
		if !e.Group.IsValid() {
			group = "a message"
		}
		return "refuse " + group + with("from", host) + " (" + strings.TrimPrefix(e.Counter, "drop_") + ")"
	case "limit":
		return "safety limit of " + strings.TrimPrefix(e.Counter, "limit_") + " reached; forwarding more"
	case "recover":
		return "below the safety limit again"
	case "mismatch":
		return "router " + host + " advertises other timers than its peers"
	}
	return Text(e.Kind)
}
