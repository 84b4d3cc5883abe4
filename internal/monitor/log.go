package monitor

import (
	"context"
	"log/slog"
	"strings"

	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// Log writes the engine's events. Joins and leaves are routine, and show only at the debug level.
func Log(log *slog.Logger, bridge *ports.Bridge, events []snoop.Event) {
	for i := range events {
		event := &events[i]
		write := func(level slog.Level, message string) {
			if log.Enabled(context.Background(), level) {
				log.LogAttrs(context.Background(), level, message, attributes(bridge, event)...)
			}
		}
		write(describeEvent(event))
		// The warning of RFC 9776 section 7.3.1 and RFC 4604. IGMPv2 and MLDv1 queriers are too common to alarm anyone.
		if event.Kind == snoop.QuerierChanged && event.Version == wire.IGMPv1 {
			write(slog.LevelWarn, "the querier speaks IGMPv1, in which hosts can neither leave nor name sources")
		} else if event.Kind == snoop.QuerierChanged && event.Version == wire.IGMPv2 {
			write(slog.LevelInfo, "the querier speaks an older version, in which hosts cannot name sources")
		}
	}
}

func describeEvent(event *snoop.Event) (slog.Level, string) {
	switch event.Kind {
	case snoop.Joined:
		return slog.LevelDebug, "listener joined"
	case snoop.Left:
		return slog.LevelDebug, "listener left"
	case snoop.Expired:
		return slog.LevelDebug, "membership expired"
	case snoop.Roamed:
		return slog.LevelDebug, "listener roamed"
	case snoop.RouterFound:
		return slog.LevelInfo, "router found"
	case snoop.RouterLost:
		return slog.LevelInfo, "router lost"
	case snoop.QuerierChanged:
		if event.Self {
			return slog.LevelInfo, "snoopd is the querier"
		} else if event.Address.IsValid() {
			return slog.LevelInfo, "querier found"
		}
		return slog.LevelInfo, "querier lost"
	case snoop.Refused:
		return slog.LevelWarn, "message refused"
	case snoop.LimitReached:
		return slog.LevelWarn, "safety limit reached; forwarding more in its place"
	case snoop.Recovered:
		return slog.LevelInfo, "the port is below the safety limit again"
	default:
		return slog.LevelWarn, "routers advertise different query intervals or robustness values"
	}
}

func attributes(bridge *ports.Bridge, event *snoop.Event) []slog.Attr {
	attributes := []slog.Attr{slog.String("bridge", bridge.Name)}
	add := func(present bool, key, value string) {
		if present {
			attributes = append(attributes, slog.String(key, value))
		}
	}
	if event.VLAN != 0 {
		attributes = append(attributes, slog.Int("vlan", int(event.VLAN)))
	}
	port := bridge.PortName(int(event.Port))
	add(port != "", "port", port)
	add(event.Kind != snoop.Recovered, "family", strings.ToLower(event.Family.String()))
	add(event.Group.IsValid(), "group", event.Group.String())
	add(event.Address.IsValid(), "address", event.Address.String())
	add(event.Version != 0, "version", event.Version.Name(event.Family))
	add(event.Evidence != 0, "evidence", event.Evidence.String())
	add(event.Reason != 0, "counter", event.Reason.String())
	return attributes
}
