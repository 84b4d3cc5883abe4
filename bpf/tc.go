package bpf

import (
	"errors"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/nlattr"
)

// The requests of tc are built from the library's parts. Its ready-made calls
// know every qdisc, filter and action, and would add 280 kB to the small build.

const (
	rootQdisc     = 0
	clsactHandle  = 0xffff0000
	clsactParent  = 0xfffffff1
	ingressParent = 0xfffffff2
	egressParent  = 0xfffffff3

	createOnly = unix.NLM_F_CREATE | unix.NLM_F_EXCL
)

// filter is a tc filter of any kind.
type filter struct {
	ifindex            int
	parent, handle     uint32
	priority, protocol uint16
	kind               string

	// These are set for the kind "bpf" only.
	programID   uint32
	programName string
}

// writeQdisc makes or changes a device's clsact qdisc.
func writeQdisc(flags, ifindex int) error {
	return acknowledged(unix.RTM_NEWQDISC, flags, &nl.TcMsg{Ifindex: int32(ifindex), Handle: clsactHandle, Parent: clsactParent}, kindOf("clsact"))
}

func (f *filter) header() *nl.TcMsg {
	return &nl.TcMsg{
		Ifindex: int32(f.ifindex), Handle: f.handle, Parent: f.parent,
		Info: uint32(f.priority)<<16 | uint32(nl.Swap16(f.protocol)),
	}
}

// write makes the filter run a hook's program.
func (f *filter) write(flags int, h hook) error {
	options := nl.NewRtAttr(nl.TCA_OPTIONS, nil)
	options.AddRtAttr(nl.TCA_BPF_FD, nl.Uint32Attr(uint32(h.program.FD())))
	options.AddRtAttr(nl.TCA_BPF_NAME, nl.ZeroTerminated(h.name))
	options.AddRtAttr(nl.TCA_BPF_FLAGS, nl.Uint32Attr(nl.TCA_BPF_FLAG_ACT_DIRECT))
	return acknowledged(unix.RTM_NEWTFILTER, flags, f.header(), kindOf("bpf"), options)
}

func (f *filter) remove() error {
	return acknowledged(unix.RTM_DELTFILTER, 0, f.header(), kindOf(f.kind))
}

func listFilters(ifindex int, parent uint32) ([]filter, error) {
	request := nl.NewNetlinkRequest(unix.RTM_GETTFILTER, unix.NLM_F_DUMP)
	request.AddData(&nl.TcMsg{Ifindex: int32(ifindex), Parent: parent})
	replies, err := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWTFILTER)
	if err != nil {
		return nil, err
	}
	var filters []filter
	for _, reply := range replies {
		f, err := decodeFilter(reply)
		if err != nil {
			return nil, err
		}
		if f.handle != 0 { // each priority's filters follow a heading without one
			filters = append(filters, f)
		}
	}
	return filters, nil
}

func decodeFilter(message []byte) (filter, error) {
	if len(message) < nl.SizeofTcMsg {
		return filter{}, errors.New("the kernel's description of a filter is cut short")
	}
	header := nl.DeserializeTcMsg(message)
	attributes := nlattr.Value(message[nl.SizeofTcMsg:])
	f := filter{
		ifindex: int(header.Ifindex), parent: header.Parent, handle: header.Handle,
		priority: uint16(header.Info >> 16), protocol: nl.Swap16(uint16(header.Info)),
		kind: attributes.Find(nl.TCA_KIND).Text(),
	}
	if options := attributes.Find(nl.TCA_OPTIONS); f.kind == "bpf" {
		f.programID, f.programName = uint32(options.Find(nl.TCA_BPF_ID).Int()), options.Find(nl.TCA_BPF_NAME).Text()
	}
	return f, nil
}

func isGone(ifindex int) bool {
	device := nl.NewIfInfomsg(unix.AF_UNSPEC)
	device.Index = int32(ifindex)
	return errors.Is(acknowledged(unix.RTM_GETLINK, 0, device), unix.ENODEV)
}

func kindOf(name string) *nl.RtAttr { return nl.NewRtAttr(nl.TCA_KIND, nl.ZeroTerminated(name)) }

func acknowledged(command, flags int, parts ...nl.NetlinkRequestData) error {
	request := nl.NewNetlinkRequest(command, flags|unix.NLM_F_ACK)
	request.Data = parts
	_, err := request.Execute(unix.NETLINK_ROUTE, 0)
	return err
}
