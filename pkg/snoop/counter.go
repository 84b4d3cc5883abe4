package snoop

// Counter is something that the engine counts, per port, VLAN and family.
// The names are stable; the numbers are not.
type Counter uint8

// The counters. Their names, from String, begin with their class: rx for
// messages received, tx for frames sent, drop for what was ignored, tolerated
// for irregular messages that were accepted, policy for the times that an
// option took effect, and limit for safety limits.
const (
	RxQuery Counter = iota + 1
	RxReport
	RxLeave
	RxAdvertisement
	RxSolicitation
	RxTermination
	RxHello
	RxDVMRPProbe

	TxQuery
	TxReport
	TxMRD
	TxRelayed

	DropChecksum
	DropTruncated
	DropMalformed
	DropNotForwarding
	DropRouterGuard
	DropInvalidQuery
	DropInvalidMRD
	DropInvalidGroup
	DropUnknownRecord
	DropAnySourceInSSM
	DropIGMPv1
	DropNoRouterAlert
	DropOffLink
	DropDenied
	DropMaxGroups

	ToleratedNoSource
	ToleratedNoRouterAlert
	ToleratedWrongDestination

	PolicyFastLeave
	PolicyStickyKept
	PolicyProxied

	LimitGroups
	LimitSources
	LimitListeners
	LimitRouters

	ToleratedAnySourceInSSM

	counterCount
)

var counterNames = []string{
	RxQuery:         "rx_query",
	RxReport:        "rx_report",
	RxLeave:         "rx_leave",
	RxAdvertisement: "rx_advertisement",
	RxSolicitation:  "rx_solicitation",
	RxTermination:   "rx_termination",
	RxHello:         "rx_hello",
	RxDVMRPProbe:    "rx_dvmrp_probe",

	TxQuery:   "tx_query",
	TxReport:  "tx_report",
	TxMRD:     "tx_mrd",
	TxRelayed: "tx_relayed",

	DropChecksum:       "drop_bad_checksum",
	DropTruncated:      "drop_truncated",
	DropMalformed:      "drop_malformed",
	DropNotForwarding:  "drop_not_forwarding",
	DropRouterGuard:    "drop_router_guard",
	DropInvalidQuery:   "drop_invalid_query",
	DropInvalidMRD:     "drop_invalid_mrd",
	DropInvalidGroup:   "drop_invalid_group",
	DropUnknownRecord:  "drop_unknown_record",
	DropAnySourceInSSM: "drop_any_source_in_ssm",
	DropIGMPv1:         "drop_igmpv1",
	DropNoRouterAlert:  "drop_no_router_alert",
	DropOffLink:        "drop_off_link",
	DropDenied:         "drop_denied",
	DropMaxGroups:      "drop_max_groups",

	ToleratedNoSource:         "tolerated_no_source",
	ToleratedNoRouterAlert:    "tolerated_no_router_alert",
	ToleratedWrongDestination: "tolerated_wrong_destination",
	ToleratedAnySourceInSSM:   "tolerated_any_source_in_ssm",

	PolicyFastLeave:  "policy_fast_leave",
	PolicyStickyKept: "policy_sticky_kept",
	PolicyProxied:    "policy_proxied",

	LimitGroups:    "limit_groups",
	LimitSources:   "limit_sources",
	LimitListeners: "limit_listeners",
	LimitRouters:   "limit_routers",
}

// String returns the counter's name, such as "drop_bad_checksum".
func (c Counter) String() string { return nameOf(counterNames, c) }
