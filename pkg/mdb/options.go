package mdb

import (
	"cmp"
	"errors"
	"math"

	"golang.org/x/sys/unix"
)

var (
	errNotBridge  = errors.New("the device is not a bridge")
	errNoSnooping = errors.New("the kernel has no bridge snooping (needs CONFIG_BRIDGE_IGMP_SNOOPING)")
)

// options is the multicast state of a bridge or of a range of its VLANs.
type options struct {
	first, last uint16
	settings    Settings
	queriers    []Querier // of the first VLAN only
	routers     []Router  // a VLAN that has any is never part of a range
}

// optionAttrs numbers the options that bridges and VLANs have in common.
type optionAttrs struct {
	snooping, querier, igmpVersion, mldVersion        uint16
	membershipInterval, querierInterval, querierState uint16
}

var (
	linkAttrs = optionAttrs{
		snooping:           unix.IFLA_BR_MCAST_SNOOPING,
		querier:            unix.IFLA_BR_MCAST_QUERIER,
		igmpVersion:        unix.IFLA_BR_MCAST_IGMP_VERSION,
		mldVersion:         unix.IFLA_BR_MCAST_MLD_VERSION,
		membershipInterval: unix.IFLA_BR_MCAST_MEMBERSHIP_INTVL,
		querierInterval:    unix.IFLA_BR_MCAST_QUERIER_INTVL,
		querierState:       unix.IFLA_BR_MCAST_QUERIER_STATE,
	}
	vlanAttrs = optionAttrs{
		snooping:           goptsSnooping,
		querier:            goptsQuerier,
		igmpVersion:        goptsIGMPVersion,
		mldVersion:         goptsMLDVersion,
		membershipInterval: goptsMembershipIntvl,
		querierInterval:    goptsQuerierIntvl,
		querierState:       goptsQuerierState,
	}
)

func (c *Conn) linkOptions(bridge int) (options, error) {
	var d decoder
	var o options
	c.out.request(unix.RTM_GETLINK, 0, unix.SizeofIfInfomsg, unix.AF_UNSPEC, bridge)
	err := c.call(func(body []byte) { o = d.linkOptions(bridge, body) })
	return o, cmp.Or(err, d.err)
}

func (d *decoder) linkOptions(bridge int, body []byte) options {
	var o options
	_, attrs := d.cut(body, unix.SizeofIfInfomsg)
	info := d.find(attrs, unix.IFLA_LINKINFO)
	data := d.find(info, unix.IFLA_INFO_DATA)
	if string(d.find(info, unix.IFLA_INFO_KIND)) != bridgeKind {
		d.err = errNotBridge
		return o
	}
	if d.find(data, linkAttrs.snooping) == nil {
		d.err = errNoSnooping
		return o
	}
	d.commonOptions(&o, bridge, &linkAttrs, data)
	o.settings.HashMax = int(min(uint64(d.uint32(d.find(data, unix.IFLA_BR_MCAST_HASH_MAX))), math.MaxInt))
	o.settings.VLANSnooping = d.uint32(d.find(data, unix.IFLA_BR_MULTI_BOOLOPT))&booloptVLANSnooping != 0
	return o
}

func (c *Conn) vlanOptions(bridge int) ([]options, error) {
	var d decoder
	var all []options
	c.out.bridgeRequest(unix.RTM_GETVLAN, unix.NLM_F_DUMP, bridge)
	c.out.uint32(vlandbDumpFlags, vlandbDumpfGlobal)
	err := c.dump(func(body []byte) { all = d.vlanOptions(all, body) })
	if errors.Is(err, unix.EOPNOTSUPP) {
		return nil, nil // built without VLAN filtering
	}
	return all, cmp.Or(err, d.err)
}

func (d *decoder) vlanOptions(all []options, body []byte) []options {
	bridge, attrs := d.bridgeMessage(body)
	for data := range d.all(attrs, vlandbGlobalOptions) {
		var o options
		o.first, o.last = d.vlanRange(d.uint16(d.find(data, goptsID)), d.find(data, goptsRange))
		d.commonOptions(&o, bridge, &vlanAttrs, data)
		o.routers = d.routers(nil, bridge, d.find(data, goptsRouterPorts))
		all = append(all, o)
	}
	return all
}

// vlanRange completes a range whose end is given only if it is not its start.
func (d *decoder) vlanRange(start uint16, end []byte) (first, last uint16) {
	if end == nil {
		return start, min(start, maxVLAN)
	}
	return start, min(d.uint16(end), maxVLAN)
}

func (d *decoder) commonOptions(o *options, bridge int, attrs *optionAttrs, data []byte) {
	s := &o.settings
	for kind, v := range d.attrs(data) {
		switch kind {
		case attrs.snooping:
			s.Snooping = d.uint8(v) != 0
		case attrs.querier:
			s.Querier = d.uint8(v) != 0
		case attrs.igmpVersion:
			s.IGMPVersion = int(d.uint8(v))
		case attrs.mldVersion:
			s.MLDVersion = int(d.uint8(v))
		case attrs.membershipInterval:
			s.MembershipInterval = d.ticks(v)
		case attrs.querierInterval:
			s.QuerierInterval = d.ticks(v)
		case attrs.querierState:
			o.queriers = d.queriers(bridge, o.first, v)
		}
	}
}
