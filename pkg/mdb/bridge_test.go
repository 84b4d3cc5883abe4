package mdb

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"golang.org/x/sys/unix"
)

// The devices of a testBridge. Port pN leads to host hN, whose index is 10 more.
const (
	br0 = 100
	p1  = 101
	p2  = 102
	p3  = 103
)

const (
	ownProtocol = 200
	patience    = 30 * time.Second
)

var addr = netip.MustParseAddr

type family struct {
	name         string
	group, other netip.Addr
	s1, s2       netip.Addr
	querier      netip.Addr
}

var (
	ipv4 = family{"IPv4", addr("239.1.1.1"), addr("239.1.1.2"), addr("192.0.2.1"), addr("192.0.2.2"), addr("192.0.2.9")}
	ipv6 = family{"IPv6", addr("ff0e::1:1"), addr("ff0e::1:2"), addr("2001:db8::1"), addr("2001:db8::2"), addr("fe80::9")}
)

func inBothFamilies(t *testing.T, test func(*testing.T, family)) {
	t.Helper()
	for _, f := range []family{ipv4, ipv6} {
		t.Run(f.name, func(t *testing.T) { test(t, f) })
	}
}

func nthGroup(n int) netip.Addr {
	return netip.AddrFrom4([4]byte{239, byte(n >> 16), byte(n >> 8), byte(n)})
}

// A testBridge has three ports and a network namespace of its own, into which
// it moves the test's thread. Both end with the test.
type testBridge struct {
	*Conn
	tb    testing.TB
	hosts map[int]int // packet sockets, by port
}

func newBridge(tb testing.TB) *testBridge {
	tb.Helper()
	if _, err := exec.LookPath("bridge"); err != nil {
		tb.Skip("needs iproute2")
	}
	runtime.LockOSThread()
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		tb.Skipf("needs root, for a network namespace: %v", err)
	}
	c, err := Open()
	must(tb, err)
	tb.Cleanup(func() { _ = c.Close() })
	b := &testBridge{Conn: c, tb: tb, hosts: map[int]int{}}

	// Without addresses the devices stay silent.
	script := []string{
		"link add br0 index 100 type bridge mcast_snooping 1 mcast_igmp_version 3 mcast_mld_version 2",
		"link set br0 addrgenmode none", "link set br0 up",
	}
	for n := 1; n <= 3; n++ {
		script = append(script, strings.ReplaceAll(`link add pN index 10N type veth peer name hN index 11N
			link set pN addrgenmode none master br0
			link set hN addrgenmode none
			link set pN up
			link set hN up`, "N", fmt.Sprint(n)))
	}
	b.run("ip", script...)
	b.eventually("the ports forward", func() bool { return strings.Count(b.run("bridge", "link show"), "forwarding") == 3 })
	return b
}

// newVLANBridge has p1 and p2, but not the bridge device, in VLANs 10 to 12.
func newVLANBridge(tb testing.TB) *testBridge {
	tb.Helper()
	b := newBridge(tb)
	if !b.hasVLANs() {
		tb.Skip("needs a kernel with VLAN filtering")
	}
	b.run("bridge", "vlan add dev p1 vid 10-12", "vlan add dev p2 vid 10-12")
	b.change(func(s *Settings) { s.VLANSnooping = true })
	return b
}

func (b *testBridge) hasVLANs() bool {
	return exec.CommandContext(b.tb.Context(), "ip", "link", "set", "br0", "type", "bridge", "vlan_filtering", "1").Run() == nil
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func wantError(tb testing.TB, err, want error) {
	tb.Helper()
	if !errors.Is(err, want) {
		tb.Errorf("got error %v, want %v", err, want)
	}
}

// equal compares everything but timers.
func equal[T any](tb testing.TB, got, want T) {
	tb.Helper()
	timers := cmp.FilterPath(func(p cmp.Path) bool { return p.Last().String() == ".Expires" }, cmp.Ignore())
	if diff := cmp.Diff(want, got, timers, cmpopts.EquateComparable(netip.Addr{}), cmpopts.EquateEmpty()); diff != "" {
		tb.Errorf("-want +got:\n%s", diff)
	}
}

// justStarted checks a timer that was recently set to interval.
func justStarted(tb testing.TB, left, interval time.Duration) {
	tb.Helper()
	if left > interval || left < interval-patience {
		tb.Errorf("%v left, want nearly %v", left, interval)
	}
}

// run runs lines of iproute2, which is the tests' independent witness.
func (b *testBridge) run(tool string, lines ...string) string {
	b.tb.Helper()
	cmd := exec.CommandContext(b.tb.Context(), tool, "-details", "-batch", "-")
	cmd.Stdin = strings.NewReader(strings.Join(lines, "\n") + "\n")
	out, err := cmd.CombinedOutput()
	if err != nil {
		b.tb.Fatalf("%s: %v: %s", tool, err, out)
	}
	return strings.Join(strings.Fields(string(out)), " ")
}

func (b *testBridge) shows(tool, line string, wants ...string) {
	b.tb.Helper()
	out := b.run(tool, line)
	for _, want := range wants {
		if !strings.Contains(out, want) {
			b.tb.Errorf("%s %s lacks %q: %s", tool, line, want, out)
		}
	}
}

func (b *testBridge) eventually(what string, done func() bool) {
	b.tb.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			b.tb.Fatalf("gave up waiting until %s", what)
		}
	}
}

func (b *testBridge) canReplace() bool {
	b.tb.Helper()
	ok, err := b.CanReplace(br0)
	must(b.tb, err)
	return ok
}

func (b *testBridge) needReplace() {
	b.tb.Helper()
	if !b.canReplace() {
		b.tb.Skip("needs a kernel that can replace entries")
	}
}

func (b *testBridge) settings() Settings {
	b.tb.Helper()
	s, err := b.Settings(br0)
	must(b.tb, err)
	return s
}

func (b *testBridge) change(edit func(*Settings)) {
	b.tb.Helper()
	from := b.settings()
	to := from
	edit(&to)
	must(b.tb, b.ChangeSettings(br0, from, to))
}

func (b *testBridge) commit(batch *Batch) []Failure {
	b.tb.Helper()
	failures, err := b.Commit(batch)
	must(b.tb, err)
	return failures
}

func (b *testBridge) outcome(batch *Batch) error {
	b.tb.Helper()
	if failures := b.commit(batch); len(failures) > 0 {
		return failures[0].Err
	}
	return nil
}

func (b *testBridge) write(op func(*Batch, Entry), entries ...Entry) error {
	b.tb.Helper()
	var batch Batch
	for _, e := range entries {
		op(&batch, e)
	}
	return b.outcome(&batch)
}

func (b *testBridge) add(e ...Entry) error     { return b.write((*Batch).Add, e...) }
func (b *testBridge) replace(e ...Entry) error { return b.write((*Batch).Replace, e...) }
func (b *testBridge) remove(e ...Entry) error  { return b.write((*Batch).Delete, e...) }

func (b *testBridge) setRouter(port int, vlan uint16, mode RouterMode) error {
	b.tb.Helper()
	var batch Batch
	batch.SetRouter(br0, port, vlan, mode)
	return b.outcome(&batch)
}

// table leaves out the link-local groups that the bridge joins by itself.
func (b *testBridge) table() Table {
	b.tb.Helper()
	t, err := b.Dump(br0)
	must(b.tb, err)
	t.Entries = slices.DeleteFunc(t.Entries, func(e Entry) bool { return e.Group.IsLinkLocalMulticast() })
	return t
}

// only returns the one (*,G) entry of the table.
func (b *testBridge) only() Entry {
	b.tb.Helper()
	entries := slices.DeleteFunc(b.table().Entries, func(e Entry) bool { return e.Source.IsValid() })
	if len(entries) != 1 {
		b.tb.Fatalf("want one entry, got %+v", entries)
	}
	return entries[0]
}

func (b *testBridge) queriers() []Querier {
	b.tb.Helper()
	queriers, err := b.Queriers(br0)
	must(b.tb, err)
	return queriers
}

// elect repeats a query until the kernel accepts it, since it overlooks IPv6
// queries just after it starts to snoop.
func (b *testBridge) elect(port int, query []byte) {
	b.tb.Helper()
	before := len(b.queriers())
	b.eventually("the querier is known", func() bool {
		b.send(port, query)
		return len(b.queriers()) > before
	})
}

// host returns a packet socket at the far end of a port, or on the bridge device.
func (b *testBridge) host(port int) int {
	b.tb.Helper()
	if fd, ok := b.hosts[port]; ok {
		return fd
	}
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	must(b.tb, err)
	b.tb.Cleanup(func() { _ = unix.Close(fd) })
	link := unix.SockaddrLinklayer{Ifindex: port + 10, Protocol: binary.BigEndian.Uint16(native.AppendUint16(nil, unix.ETH_P_ALL))}
	if port == br0 {
		link.Ifindex = br0
	}
	must(b.tb, unix.Bind(fd, &link))
	b.hosts[port] = fd
	return fd
}

func (b *testBridge) send(port int, frame []byte) {
	b.tb.Helper()
	_, err := unix.Write(b.host(port), frame)
	must(b.tb, err)
}

// forwards waits until a stream from p3 reaches just the wanted ones of p1 and p2.
func (b *testBridge) forwards(source, group netip.Addr, want ...int) {
	b.tb.Helper()
	b.host(p1)
	b.host(p2)
	round := 0
	b.eventually(fmt.Sprintf("(%v,%v) reaches just %v", source, group, want), func() bool {
		round++
		payload := fmt.Sprintf("data %v %v %v %d.", source, group, want, round)
		b.send(p3, ipFrame(source, group, unix.IPPROTO_UDP, []byte(payload)))
		return slices.Equal(want, slices.DeleteFunc([]int{p1, p2}, func(port int) bool { return !b.received(port, payload) }))
	})
}

func (b *testBridge) received(port int, payload string) bool {
	buf := make([]byte, 2048)
	for {
		ready := []unix.PollFd{{Fd: int32(b.host(port)), Events: unix.POLLIN}}
		if n, err := unix.Poll(ready, 50); n == 0 && err == nil {
			return false
		}
		if n, err := unix.Read(b.host(port), buf); err == nil && strings.Contains(string(buf[:n]), payload) {
			return true
		}
	}
}

func checksum(b []byte) uint16 {
	var sum uint32
	for word := range slices.Chunk(b, 2) {
		sum += uint32(binary.BigEndian.Uint16(word))
	}
	sum = sum>>16 + sum&0xffff
	return ^uint16(sum + sum>>16)
}

// ipFrame wraps a payload, and fills in the checksum of IGMP and MLD.
func ipFrame(from, to netip.Addr, protocol byte, payload []byte) []byte {
	sender := net.HardwareAddr{2, 0, 0, 0, 0, 1}
	src, dst := from.AsSlice(), to.AsSlice()
	if to.Is4() {
		if protocol == unix.IPPROTO_IGMP {
			binary.BigEndian.PutUint16(payload[2:], checksum(payload))
		}
		header := slices.Concat([]byte{0x45, 0, 0, byte(20 + len(payload)), 0, 0, 0, 0, 1, protocol, 0, 0}, src, dst)
		binary.BigEndian.PutUint16(header[10:], checksum(header))
		return slices.Concat([]byte{1, 0, 0x5e, dst[1] & 0x7f, dst[2], dst[3]}, sender, []byte{8, 0}, header, payload)
	}
	if protocol == unix.IPPROTO_ICMPV6 {
		binary.BigEndian.PutUint16(payload[2:], checksum(slices.Concat(src, dst, []byte{0, byte(len(payload)), 0, protocol}, payload)))
		payload = slices.Concat([]byte{protocol, 0, 5, 2, 0, 0, 1, 0}, payload)
		protocol = unix.IPPROTO_HOPOPTS
	}
	header := slices.Concat([]byte{0x60, 0, 0, 0, 0, byte(len(payload)), protocol, 1}, src, dst)
	return slices.Concat([]byte{0x33, 0x33}, dst[12:], sender, []byte{0x86, 0xdd}, header, payload)
}

// query is a general query with a response time of 100 ms.
func (f family) query() []byte {
	if f.group.Is4() {
		return ipFrame(f.querier, addr("224.0.0.1"), unix.IPPROTO_IGMP, []byte{0x11, 1, 7: 0})
	}
	return ipFrame(f.querier, addr("ff02::1"), unix.IPPROTO_ICMPV6, []byte{130, 5: 100, 23: 0})
}

// Record types of RFC 3376 section 4.2.12.
const (
	modeIsExclude   = 2
	allowNewSources = 5
)

func (f family) report(record byte, sources ...netip.Addr) []byte {
	payload := append([]byte{0x22, 0, 0, 0, 0, 0, 0, 1, record, 0, 0, byte(len(sources))}, f.group.AsSlice()...)
	for _, s := range sources {
		payload = append(payload, s.AsSlice()...)
	}
	if f.group.Is4() {
		return ipFrame(addr("192.0.2.7"), addr("224.0.0.22"), unix.IPPROTO_IGMP, payload)
	}
	payload[0] = 143
	return ipFrame(addr("fe80::7"), addr("ff02::16"), unix.IPPROTO_ICMPV6, payload)
}

func tagged(vlan byte, frame []byte) []byte {
	return slices.Concat(frame[:12], []byte{0x81, 0, 0, vlan}, frame[12:])
}
