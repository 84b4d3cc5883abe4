// Package agreed holds the values on which the engine and the overlays have to agree.
package agreed

import (
	"net/netip"
	"time"
)

const (
	// AnswerSlack covers the last answer's way from a busy host.
	AnswerSlack = 250 * time.Millisecond
	// MaxEvidence is the most routers that the engine lists for a port. It may have left further ones out.
	MaxEvidence = 16
	// LabelCopy marks a query that a snoopd sends under a real querier's address.
	LabelCopy = 0x5d02
)

var (
	// Anonymous holds, by family, a source that hosts accept and that loses every election.
	Anonymous = [2]netip.Addr{netip.IPv4Unspecified(), netip.MustParseAddr("fe80::ffff:ffff:ffff:ffff")}
	// AllPIMRouters is, by family, a group that only PIM routers join.
	AllPIMRouters = [2]netip.Addr{netip.MustParseAddr("224.0.0.13"), netip.MustParseAddr("ff02::d")}
)
