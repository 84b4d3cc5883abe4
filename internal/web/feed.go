package web

import (
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/snoopd/snoopd/internal/names"
	"github.com/snoopd/snoopd/internal/view"
)

const (
	keptEvents  = 2048
	shownEvents = 50

	// The kinds of event that tell of the link to the daemon.
	connected    = "connected"
	disconnected = "disconnected"
)

// A feed keeps the latest events of all bridges, through restarts of the daemon.
type feed struct {
	mutex sync.Mutex
	ring  [keptEvents]view.Event
	count int64
	link  string // the kind of the latest event about the link
}

type feedEvent struct {
	ID   int64     `json:"id"`
	Time time.Time `json:"time"`
	Kind string    `json:"kind"`
	VLAN uint16    `json:"vlan"`
	Port string    `json:"port"`
	Text string    `json:"text"`
	// Host and Name are those of the station and the group, where they are known.
	Host string `json:"host"`
	Name string `json:"name"`
}

func (f *feed) add(event view.Event) {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	switch {
	case event.Kind == disconnected && (f.link == "" || f.link == disconnected):
		return // only the loss is news, not each attempt after it
	case event.Kind == view.Watching && f.link == disconnected:
		event.Kind, f.link = connected, connected
	case event.Kind == view.Watching, event.Kind == disconnected:
		f.link = event.Kind
	}
	if last := f.count - 1; last >= 0 && event.Kind == view.Watching && f.ring[last%keptEvents].Kind == view.Watching {
		f.count = last
	}
	f.ring[f.count%keptEvents] = event
	f.count++
}

// latest returns a bridge's events, newest first.
func (f *feed) latest(bridge string, directory *names.Directory) []feedEvent {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	events := []feedEvent{}
	for id := f.count - 1; id >= max(0, f.count-keptEvents) && len(events) < shownEvents; id-- {
		if e := &f.ring[id%keptEvents]; e.Bridge == bridge || e.Bridge == "" {
			events = append(events, feedEvent{
				ID: id, Time: e.Time, Kind: e.Kind, VLAN: e.VLAN, Port: e.Port, Text: eventText(*e),
				Host: directory.Host(e.Address, e.MAC), Name: groupName(directory, e.Group),
			})
		}
	}
	return events
}

func groupName(directory *names.Directory, group netip.Addr) string {
	if !group.IsValid() {
		return ""
	}
	return directory.Group(group)
}

func eventText(e view.Event) string {
	switch e.Kind {
	case view.Watching:
		return "watching for events"
	case connected:
		return "snoopd is back"
	case disconnected:
		return "snoopd has stopped"
	}
	e.Place = view.Place{} // which leaves only the time before the words
	_, words, _ := strings.Cut(e.String(), ": ")
	return words
}
