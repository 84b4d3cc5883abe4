package ports

import (
	"slices"
	"testing"

	"github.com/mdlayher/netlink"
	"github.com/mdlayher/netlink/nltest"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

func TestARereadKeepsTheHiddenVLANsIfTheDumpOfLinksFails(t *testing.T) {
	const port, pvid = 2, nl.BRIDGE_VLAN_INFO_PVID
	w := &Watcher{model: modelWithPorts(1), requests: nltest.Dial(func(requests []netlink.Message) ([]netlink.Message, error) {
		header := requests[0].Header
		if header.Type != unix.RTM_GETVLAN {
			return nil, unix.EINVAL
		}
		header.Type, header.Flags = unix.RTM_NEWVLAN, 0
		return []netlink.Message{{Header: header, Data: vlanMessage(port, 10, 10, pvid)}}, nil
	})}
	w.model.apply(unix.RTM_NEWVLAN, vlanMessage(port, 10, 10, pvid))
	w.model.apply(unix.RTM_NEWVLAN, vlanMessage(port, 11, 13, 0))
	want := slices.Clone(w.model.devices[port].vlans)
	w.model.staleVLANs[port] = true
	if err := w.rereadVLANs(); err != nil || !slices.Equal(w.model.devices[port].vlans, want) {
		t.Errorf("the VLANs are %v, want %v: %v", w.model.devices[port].vlans, want, err)
	}
}
