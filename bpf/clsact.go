package bpf

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// clsact attaches filters to a clsact qdisc, for kernels without TCX.
type clsact struct{}

var errIngressQdisc = errors.New("its ingress qdisc leaves no room for egress filters (replace it with a clsact qdisc, or use Linux 6.6 or later)")

func (d direction) parent() uint32 {
	if d == egress {
		return netlink.HANDLE_MIN_EGRESS
	}
	return netlink.HANDLE_MIN_INGRESS
}

func device(ifindex int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: ifindex}}
}

func clsactQdisc(ifindex int) netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: ifindex,
		Handle:    netlink.MakeHandle(0xffff, 0),
		Parent:    netlink.HANDLE_CLSACT,
	}}
}

func ensureQdisc(ifindex int) error {
	err := netlink.QdiscAdd(clsactQdisc(ifindex))
	if errors.Is(err, unix.EEXIST) {
		// An ingress qdisc has the same handle, and would run the egress filter
		// on ingress. An empty change fails if the qdisc is of another kind.
		if err = netlink.QdiscChange(clsactQdisc(ifindex)); errors.Is(err, unix.EINVAL) {
			return errIngressQdisc
		}
	}
	return explainMissing(err, "CONFIG_NET_SCH_INGRESS, the module sch_ingress")
}

func explainMissing(err error, feature string) error {
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.EOPNOTSUPP) {
		return fmt.Errorf("%w (needs a kernel with %s)", err, feature)
	}
	return err
}

func matching(filters []netlink.Filter, match matcher) []*netlink.BpfFilter {
	var found []*netlink.BpfFilter
	for _, filter := range filters {
		if f, ok := filter.(*netlink.BpfFilter); ok && match(uint32(f.Id), f.Name) {
			found = append(found, f)
		}
	}
	return found
}

func (clsact) attach(ifindex int, h hook, replace matcher) error {
	if err := ensureQdisc(ifindex); err != nil {
		return err
	}
	filters, err := netlink.FilterList(device(ifindex), h.direction.parent())
	if err != nil {
		return err
	}
	filter := &netlink.BpfFilter{Fd: h.program.FD(), Name: h.name, DirectAction: true}
	if old := matching(filters, replace); len(old) > 0 {
		filter.FilterAttrs = old[0].FilterAttrs
		if err := netlink.FilterReplace(filter); err != nil {
			return err
		}
		return deleteFilters(old[1:])
	}
	filter.FilterAttrs = netlink.FilterAttrs{
		LinkIndex: ifindex,
		Parent:    h.direction.parent(),
		Priority:  firstPriority(filters),
		Protocol:  unix.ETH_P_ALL,
	}
	return explainMissing(netlink.FilterAdd(filter), "CONFIG_NET_CLS_BPF, the module cls_bpf")
}

// firstPriority finds the earliest that can take the filter. The filters of one
// priority must share their kind and protocol, and the newest runs first.
func firstPriority(filters []netlink.Filter) uint16 {
	priority := uint16(1)
	for slices.ContainsFunc(filters, func(f netlink.Filter) bool {
		return f.Attrs().Priority == priority && (f.Type() != "bpf" || f.Attrs().Protocol != unix.ETH_P_ALL)
	}) {
		priority++
	}
	return priority
}

func deleteFilters(filters []*netlink.BpfFilter) error {
	for _, f := range filters {
		if err := netlink.FilterDel(&netlink.BpfFilter{FilterAttrs: f.FilterAttrs, Fd: -1}); err != nil {
			return err
		}
	}
	return nil
}

func (clsact) detach(ifindex int, d direction, match matcher) error {
	filters, err := netlink.FilterList(device(ifindex), d.parent())
	if err != nil {
		return err
	}
	found := matching(filters, match)
	if err := deleteFilters(found); err != nil || len(found) == 0 {
		return err
	}
	for _, d := range []direction{ingress, egress} {
		if left, err := netlink.FilterList(device(ifindex), d.parent()); err != nil || len(left) > 0 {
			return err
		}
	}
	return netlink.QdiscDel(clsactQdisc(ifindex))
}
