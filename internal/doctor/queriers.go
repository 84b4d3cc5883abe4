package doctor

import (
	"fmt"
	"slices"
	"time"

	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	defaultQueryInterval = 125 * time.Second
	noQuerierMeaning     = "Hosts report their groups only when a querier asks. Without one, this bridge sends every stream " +
		"to every port, and some other switches cut streams off after about four minutes."
)

func (x *examination) checkQueriers() {
	checked := map[Domain]bool{}
	for p := range x.Engine.Ports() {
		// An engine that is about to query for itself prunes already. An observer cannot probe, and may have yet to hear the querier.
		if d := (Domain{p.VLAN, p.Family}); !p.Pruning && !checked[d] && !x.Observing {
			checked[d] = true
			x.noQuerier(d)
		}
	}
	claims := map[Domain][]claim{}
	for d, queriers := range x.queriers {
		x.checkCompetition(d, queriers)
		for _, q := range queriers {
			// Older queries do not carry the variables.
			if q.Version == wire.IGMPv3 && !q.Self {
				claims[d] = append(claims[d], claim{x.named(q.Address.String(), q.Port), q.QueryInterval, q.Robustness})
			}
		}
	}
	for r := range x.Engine.Routers() {
		if d := (Domain{r.VLAN, r.Family}); r.Evidence == snoop.EvidenceMRD {
			claims[d] = append(claims[d], claim{x.named(r.Address.String(), r.Port), r.QueryInterval, r.Robustness})
		}
	}
	for d := range claims {
		x.checkTimers(d, claims[d])
	}
}

// missesQuerier spares the many networks that carry streams over IPv4 alone.
func missesQuerier(d Domain, hasStreams, twinHasQuerier bool) bool {
	return d.Family == wire.IPv4 || hasStreams || !twinHasQuerier
}

func (x *examination) noQuerier(d Domain) {
	f := Finding{
		Check:    "no_querier",
		Severity: problemIf(missesQuerier(d, x.streams[d], len(x.queriers[d.twin()]) > 0)),
		Summary:  fmt.Sprintf("There is no %s querier.", d.protocol()),
		Meaning:  noQuerierMeaning,
		Fix:      `Turn on the router's querier, or let snoopd stand in with this setting and "snoopd reload":`,
		Commands: []string{`querier = "auto"`},
	}
	if x.capture != nil {
		if !x.capture.Reported[d] {
			return
		}
		f.Summary = fmt.Sprintf("No %s querier is alive at the end of the capture.", d.protocol())
		f.Meaning = "Hosts report their groups only when a querier asks. Without one, a snooping switch either " +
			"sends every stream to every port or cuts streams off after about four minutes."
		f.Fix = "Turn on the router's querier, or run snoopd on a Linux bridge in this network:"
		f.Commands = []string{"snoopd run BRIDGE"}
		f.Severity = problemIf(d.Family == wire.IPv4 || x.streams[d])
		if x.capture.Length < defaultQueryInterval {
			f.Severity = Note
			f.Meaning += " This capture is shorter than the usual 125 s between queries, so it may just have missed them."
		}
	}
	x.add(0, d, f)
}

// active reports whether a querier's latest query is less than an interval old.
// One that has lost the election stays listed for twice as long.
func (x *examination) active(q *snoop.Querier) bool {
	heard := q.Expires.Add(-time.Duration(q.Robustness)*q.QueryInterval - q.QueryResponseInterval/2)
	return q.Self || x.Now.Sub(heard) <= q.QueryInterval+q.QueryResponseInterval/2
}

func (x *examination) checkCompetition(d Domain, queriers []snoop.Querier) {
	var rivals []string
	for i := range queriers {
		switch q := &queriers[i]; {
		case q.Self:
			rivals = append(rivals, "snoopd")
		case x.active(q):
			rivals = append(rivals, x.named(q.Address.String(), q.Port))
		}
	}
	if len(rivals) < 2 {
		return
	}
	x.add(0, d, Finding{
		Check:    "competing_queriers",
		Severity: Problem,
		Summary:  fmt.Sprintf("%d %s queriers are active: %s.", len(rivals), d.protocol(), list(rivals)),
		Meaning: "All but the lowest address should fall silent within a query interval. While they do not, each of their ports " +
			"gets every stream, and a router that takes itself for the loser may stop forwarding.",
		Fix:      "Turn the querier off on all but the router. Or have snoopd ignore the port of a device that is no router:",
		Commands: []string{"[[bridge.port]]", `name = "PORT"`, `router = "never"`},
	})
}

// claim is the variables that a router announces. Zero is one that it does not.
type claim struct {
	who        string
	interval   time.Duration
	robustness int
}

func (c claim) contradicts(other claim) bool {
	// From 128 s on, a query's code for the interval is coarser than an Advertisement's.
	var tolerance time.Duration
	if shorter := min(c.interval, other.interval); shorter >= 128*time.Second {
		tolerance = shorter/16 - 1
	}
	return c.interval != 0 && other.interval != 0 && (c.interval-other.interval).Abs() > tolerance ||
		c.robustness != 0 && other.robustness != 0 && c.robustness != other.robustness
}

func (c claim) String() string {
	switch {
	case c.robustness == 0:
		return fmt.Sprintf("%s says every %s", c.who, view.Duration(c.interval))
	case c.interval == 0:
		return fmt.Sprintf("%s says robustness %d", c.who, c.robustness)
	}
	return fmt.Sprintf("%s says every %s with robustness %d", c.who, view.Duration(c.interval), c.robustness)
}

func (x *examination) checkTimers(d Domain, claims []claim) {
	for _, c := range claims {
		i := slices.IndexFunc(claims, c.contradicts)
		if i < 0 {
			continue
		}
		x.add(0, d, Finding{
			Check:    "mismatched_timers",
			Severity: Problem,
			Summary:  fmt.Sprintf("Routers disagree on the %s query timers: %v, but %v.", d.protocol(), c, claims[i]),
			Meaning: "A router or switch that goes by the shorter timers forgets groups between the queries of the slower one, " +
				"so streams stop and come back.",
			Fix:      "Give every router the same query interval and robustness. On FRR, for example:",
			Commands: []string{[...]string{wire.IPv4: "ip igmp query-interval 125", wire.IPv6: "ipv6 mld query-interval 125"}[d.Family]},
		})
		return
	}
}
