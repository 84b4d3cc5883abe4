package doctor

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/snoopd/snoopd/internal/sorted"
	"github.com/snoopd/snoopd/pkg/wire"
)

// These are the findings about one host. Each summary goes on from the host's name.

func groupList(groups []netip.Addr) string {
	sorted.Addresses(groups)
	var names []string
	for _, group := range slices.Compact(groups) {
		names = append(names, group.String())
	}
	return list(names)
}

func oldHost(severity Severity, groups []netip.Addr, version wire.Version, family wire.Family) Finding {
	meaning := "While it listens, routers ignore the sources that other hosts block in these groups, " +
		"and a leave on its port takes a few seconds."
	if version == wire.IGMPv1 {
		meaning = "IGMPv1 has no leave, so these streams run on for minutes after their last listener has gone, " +
			"and routers ignore the sources that other hosts block."
	}
	return Finding{
		Check:    "old_host",
		Severity: severity,
		Summary:  fmt.Sprintf("holds %s at %s.", groupList(groups), version.Name(family)),
		Meaning:  meaning,
		Fix:      "Update the host, or stop forcing the old version on it. On Linux:",
		Commands: []string{[...]string{
			wire.IPv4: "sysctl -w net.ipv4.conf.{all,INTERFACE}.force_igmp_version=0",
			wire.IPv6: "sysctl -w net.ipv6.conf.{all,INTERFACE}.force_mld_version=0",
		}[family]},
	}
}

func silentHost(groups []netip.Addr) Finding {
	return Finding{
		Check:    "silent_listener",
		Severity: Problem,
		Summary:  fmt.Sprintf("joined %s but did not answer the last query.", groupList(groups)),
		Meaning: "Unless it answers one of the next, its streams stop a few minutes after each join. " +
			"It may be asleep or gone, or its firewall may drop queries.",
		Fix:      "Let IGMP and MLD through the host's firewall. Or have snoopd keep that port's groups until they are left:",
		Commands: []string{"[[bridge.port]]", `name = "PORT"`, "sticky = true"},
	}
}

func keptHost(h *host, d Domain, isBox bool) Finding {
	f := Finding{
		Check: "kept_alive", Severity: Note,
		Summary: fmt.Sprintf("never answers queries for %s, so snoopd answers for it.", groupList(h.kept)),
	}
	const consequence = " It gets these streams while it shows signs of life, even if it no longer wants them."
	acceptQueries := []string{"nft insert rule inet TABLE INPUT_CHAIN " + [...]string{
		wire.IPv4: "ip protocol igmp accept",
		wire.IPv6: "icmpv6 type mld-listener-query accept",
	}[d.Family]}
	switch {
	case isBox:
		f.Meaning = fmt.Sprintf("That is this box, whose own firewall probably drops %s. "+
			"It gets these streams while the kernel lists their groups.", d.protocol())
		f.Fix, f.Commands = fmt.Sprintf("None is needed while snoopd runs. Otherwise let %s in and out. To let it in:", d.protocol()), acceptQueries
	case h.answers:
		f.Meaning = "It answers for other groups, so a program on it probably sent these reports by itself." + consequence
		f.Fix = "None is needed while snoopd runs. Otherwise have the program join through a socket."
	case h.version != wire.IGMPv3:
		f.Meaning = "It is probably a small device that reports only when it joins, or else has a firewall that drops queries." + consequence
		f.Fix = "None is needed while snoopd runs. Otherwise look for newer firmware."
	default:
		f.Meaning = "Its firewall probably drops queries, or else it is a small device that reports only when it joins." + consequence
		f.Fix, f.Commands = fmt.Sprintf("None is needed while snoopd runs. Otherwise let %s through the host's firewall. On Linux:", d.protocol()), acceptQueries
	}
	return f
}

func sourcelessHost(groups []netip.Addr) Finding {
	return Finding{
		Check:    "any_source_in_ssm",
		Severity: Note,
		Summary:  fmt.Sprintf("joined %s, in the source-specific range, without naming a source.", groupList(groups)),
		Meaning: "snoopd gives it every source that reaches the bridge. Routers ignore such a join, " +
			"so a stream from beyond one may never start.",
		Fix: "Have the program name its source, which takes IGMPv3 or MLDv2, or move the stream to another group. " +
			"To have snoopd refuse such joins, name the range in its settings:",
		Commands: []string{`ssm_range = ["232.0.0.0/8", "ff35::/32", "ff3e::/32"]`},
	}
}
