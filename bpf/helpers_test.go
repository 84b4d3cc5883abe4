package bpf

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

const daemonCaps = 1<<unix.CAP_BPF | 1<<unix.CAP_NET_ADMIN | 1<<unix.CAP_NET_RAW

var (
	addr      = netip.MustParseAddr
	broadcast = wire.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
	senderMAC = wire.MAC{2, 0, 0, 0, 0, 1}
)

func must(tb testing.TB, errs ...error) {
	tb.Helper()
	for _, err := range errs {
		if err != nil {
			tb.Fatal(err)
		}
	}
}

// withCaps runs fn in a namespace with only some effective capabilities.
func withCaps(n *lab.Namespace, caps uint64, fn func() error) error {
	return n.Do(func() error {
		header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
		var all [2]unix.CapUserData
		if err := unix.Capget(&header, &all[0]); err != nil {
			return err
		}
		few := all
		few[0].Effective &= uint32(caps)
		few[1].Effective &= uint32(caps >> 32)
		if err := unix.Capset(&header, &few[0]); err != nil {
			return err
		}
		err := fn()
		if lost := unix.Capset(&header, &all[0]); lost != nil {
			return lost
		}
		return err
	})
}

var readOnce = sync.OnceValues(loadTc)

// loadIn loads the programs with the daemon's capabilities, under which the verifier is strictest.
func loadIn(tb testing.TB, n *lab.Namespace, edits ...func(*ebpf.CollectionSpec)) (p *Programs) {
	tb.Helper()
	spec, err := readOnce()
	must(tb, err)
	spec = spec.Copy()
	for _, edit := range edits {
		edit(spec)
	}
	must(tb, withCaps(n, daemonCaps, func() (err error) {
		p, err = load(func(objects any) error { return spec.LoadAndAssign(objects, nil) })
		return err
	}))
	tb.Cleanup(func() { must(tb, p.Close()) })
	return p
}

// Program.Run presents every frame on the loopback device.
const testPort, testBridge = 1, 77

// rig runs the programs on single frames. It starts with a port and a fresh lease.
type rig struct {
	*Programs
	tb        testing.TB
	namespace *lab.Namespace
	// cameFrom is the port by which each frame entered the bridge.
	cameFrom uint32
}

func newRig(tb testing.TB, edits ...func(*ebpf.CollectionSpec)) *rig {
	n := labtest.New(tb).Namespace()
	labtest.StayIn(tb, n)
	// Without this address the loopback device would take broadcast frames for multicast.
	loopback := nl.NewIfInfomsg(unix.AF_UNSPEC)
	loopback.Index = testPort
	must(tb, acknowledged(unix.RTM_SETLINK, 0, loopback, nl.NewRtAttr(unix.IFLA_BROADCAST, broadcast[:])))
	r := &rig{Programs: loadIn(tb, n, edits...), tb: tb, namespace: n, cameFrom: testPort + 1}
	must(tb, r.SetPort(testPort, PortConfig{Bridge: testBridge}), r.Renew(time.Hour))
	return r
}

type verdict int32

const (
	next     verdict = -1
	drop     verdict = 2
	redirect verdict = 7
)

type outcome struct {
	verdict verdict
	mark    uint32
	frame   []byte
}

func (r *rig) run(h hook, frame []byte, mark uint32) outcome {
	r.tb.Helper()
	const markField, ingressField = 2, 9
	var in, out [64]uint32 // at least a struct __sk_buff
	in[markField], in[ingressField] = mark, r.cameFrom
	options := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)+256), Context: in[:ingressField+1], ContextOut: &out}
	result, err := h.program.Run(&options)
	must(r.tb, err)
	return outcome{verdict(result), out[markField], options.DataOut}
}

// fate is what a hook does to a frame, in a word.
type fate string

const (
	passed     fate = "passed"
	dropped    fate = "dropped"
	flooded    fate = "flooded"
	diverted   fate = "diverted"
	kernelOnly fate = "shown to the kernel only"
)

func (r *rig) fate(h hook, frame []byte) fate {
	r.tb.Helper()
	o := r.run(h, frame, 0)
	intact := slices.Equal(o.frame, frame)
	switch {
	case o.verdict == drop:
		return dropped
	case o.verdict == redirect && o.mark == MarkDiverted && intact:
		return diverted
	case o.verdict == next && o.mark == MarkKernelOnly && intact:
		return kernelOnly
	case o.verdict == next && o.mark == 0 && intact:
		return passed
	case o.verdict == next && o.mark == 0 && slices.Equal(o.frame, sentTo(broadcast, frame)):
		return flooded
	}
	r.tb.Fatalf("%s turned %x into %x, with verdict %d and mark %#x", h.name, frame, o.frame, o.verdict, o.mark)
	return ""
}

func (r *rig) expect(h hook, what string, frame []byte, want fate) {
	r.tb.Helper()
	if got := r.fate(h, frame); got != want {
		r.tb.Errorf("%s: %s was %s, want %s", h.name, what, got, want)
	}
}

func (r *rig) onIngress(what string, frame []byte, want fate) {
	r.tb.Helper()
	r.expect(r.portHooks.entering, what, frame, want)
}

func (r *rig) onEgress(what string, frame []byte, want fate) {
	r.tb.Helper()
	r.expect(r.portHooks.leaving, what, frame, want)
}

func sentTo(mac wire.MAC, frame []byte) []byte { return slices.Concat(mac[:], frame[len(mac):]) }

// packet builds a frame to a group's own MAC, without checksums.
func packet(source, group netip.Addr, protocol byte, payload []byte) []byte {
	mac := wire.MulticastMAC(group)
	ip := []byte{0x86, 0xdd, 0x60, 0, 0, 0, 0, 0, protocol, 1}
	binary.BigEndian.PutUint16(ip[6:], uint16(len(payload)))
	if group.Is4() {
		ip = []byte{0x08, 0x00, 0x45, 0, 0, 0, 0, 0, 0, 0, 1, protocol, 0, 0}
		binary.BigEndian.PutUint16(ip[4:], uint16(20+len(payload)))
	}
	return slices.Concat(mac[:], senderMAC[:], ip, source.AsSlice(), group.AsSlice(), payload)
}

func dataFrom(source, group netip.Addr) []byte {
	return packet(source, group, unix.IPPROTO_UDP, make([]byte, 16))
}

func data(group netip.Addr) []byte { return dataFrom(sourceOf(wire.FamilyOf(group), 0), group) }

func groupOf(f wire.Family, n byte) netip.Addr {
	if f == wire.IPv4 {
		return netip.AddrFrom4([4]byte{239, 129, 2, n})
	}
	return netip.AddrFrom16([16]byte{0xff, 0x15, 12: 1, 2, 3, n})
}

func sourceOf(f wire.Family, n int) netip.Addr {
	if f == wire.IPv4 {
		return netip.AddrFrom4([4]byte{10, 9, byte(n >> 8), byte(n)})
	}
	return netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 13: 9, byte(n >> 8), byte(n)})
}

func only(groups ...netip.Addr) (policy FloodPolicy) {
	for _, group := range groups {
		policy.Groups = append(policy.Groups, netip.PrefixFrom(group, group.BitLen()))
	}
	return policy
}

func build(tb testing.TB, m wire.Message) []byte {
	tb.Helper()
	m.SourceMAC = senderMAC
	frame, err := m.Append(nil)
	must(tb, err)
	return frame
}

// controlMessages has one of each kind, by name.
func controlMessages(f wire.Family) map[string]wire.Message {
	group := groupOf(f, 1)
	messages := map[string]wire.Message{
		"report":            {Type: wire.Report, Records: []wire.Record{{Type: wire.ChangeToExclude, Group: group}}},
		"older report":      {Type: wire.Report, Version: wire.IGMPv2, Group: group},
		"leave":             {Type: wire.Leave, Version: wire.IGMPv2, Group: group},
		"specific query":    {Type: wire.Query, Group: group, MaxResponse: time.Second},
		"older specific":    {Type: wire.Query, Version: wire.IGMPv2, Group: group, MaxResponse: time.Second},
		"general query":     {Type: wire.Query, MaxResponse: time.Second},
		"older general":     {Type: wire.Query, Version: wire.IGMPv2, MaxResponse: time.Second},
		"MRD advertisement": {Type: wire.Advertisement, AdvertisementInterval: 20 * time.Second},
		"MRD solicitation":  {Type: wire.Solicitation},
		"MRD termination":   {Type: wire.Termination},
		"PIM Hello":         {Type: wire.Hello, Holdtime: time.Minute},
	}
	if f == wire.IPv4 {
		messages["IGMPv1 report"] = wire.Message{Type: wire.Report, Version: wire.IGMPv1, Group: group}
		messages["IGMPv1 query"] = wire.Message{Type: wire.Query, Version: wire.IGMPv1}
		messages["DVMRP probe"] = wire.Message{Type: wire.DVMRPProbe}
	}
	for name, m := range messages {
		m.Family = f
		messages[name] = m
	}
	return messages
}

// announcesRouter tells the messages that only a guard hides.
func announcesRouter(m *wire.Message) bool {
	return m.Type == wire.Hello || m.Type == wire.DVMRPProbe || m.Type == wire.Query && !m.Group.IsValid()
}

func entries(tb testing.TB, m *ebpf.Map) (n int) {
	tb.Helper()
	var key any
	for {
		following, err := m.NextKeyBytes(key)
		must(tb, err)
		if following == nil {
			return n
		}
		key = following
		n++
	}
}

func deviceKind(isBridge bool) Device {
	if isBridge {
		return BridgeDevice
	}
	return PortDevice
}
