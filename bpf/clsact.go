package bpf

import (
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"
)

// clsact attaches filters to a clsact qdisc, for kernels without TCX.
type clsact struct{}

var errIngressQdisc = errors.New("its ingress qdisc leaves no room for egress filters (replace it with a clsact qdisc, or use Linux 6.6 or later)")

func (d direction) parent() uint32 {
	if d == egress {
		return egressParent
	}
	return ingressParent
}

func ensureQdisc(ifindex int) error {
	err := writeQdisc(createOnly, ifindex)
	if errors.Is(err, unix.EEXIST) {
		// An ingress qdisc has the same handle, and would run the egress filter
		// on ingress. An empty change fails if the qdisc is of another kind.
		if err = writeQdisc(0, ifindex); errors.Is(err, unix.EINVAL) {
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

func matching(filters []filter, match matcher) []filter {
	var found []filter
	for _, f := range filters {
		if f.kind == "bpf" && match(f.programID, f.programName) {
			found = append(found, f)
		}
	}
	return found
}

func (clsact) attach(ifindex int, h hook, replace matcher) error {
	if err := ensureQdisc(ifindex); err != nil {
		return err
	}
	filters, err := listFilters(ifindex, h.direction.parent())
	if err != nil {
		return err
	}
	if old := matching(filters, replace); len(old) > 0 {
		if err := old[0].write(unix.NLM_F_CREATE, h); err != nil {
			return err
		}
		return deleteFilters(old[1:])
	}
	added := filter{ifindex: ifindex, parent: h.direction.parent(), priority: firstPriority(filters), protocol: unix.ETH_P_ALL}
	return explainMissing(added.write(createOnly, h), "CONFIG_NET_CLS_BPF, the module cls_bpf")
}

// list has zero for a filter of another kind.
func (clsact) list(ifindex int, d direction) (ids []uint32, err error) {
	filters, err := listFilters(ifindex, d.parent())
	for _, f := range filters {
		ids = append(ids, f.programID)
	}
	return ids, err
}

// firstPriority finds the earliest that can take the filter. The filters of one
// priority must share their kind and protocol, and the newest runs first.
func firstPriority(filters []filter) uint16 {
	priority := uint16(1)
	for slices.ContainsFunc(filters, func(f filter) bool {
		return f.priority == priority && (f.kind != "bpf" || f.protocol != unix.ETH_P_ALL)
	}) {
		priority++
	}
	return priority
}

func deleteFilters(filters []filter) error {
	for _, f := range filters {
		if err := f.remove(); err != nil {
			return err
		}
	}
	return nil
}

func (clsact) detach(ifindex int, d direction, match matcher) error {
	filters, err := listFilters(ifindex, d.parent())
	if err != nil {
		return err
	}
	return deleteFilters(matching(filters, match))
}
