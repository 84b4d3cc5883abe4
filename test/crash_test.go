package test

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/wire"
)

// An audience is a stream and the hosts that must get all of it.
type audience struct {
	n      *network
	stream *lab.Stream
	hosts  []*lab.Host
}

// play sends 1,000 packets a second. Under emulation, where a test also lasts longer, it sends far fewer.
func (n *network) play(flow lab.Flow, to ...*lab.Host) audience {
	return audience{n, n.source.Stream(flow, labtest.Rate(labtest.Rate(1000))), to}
}

func (a audience) expectNoLoss() {
	a.n.t.Helper()
	a.stream.Stop()
	for _, h := range a.hosts {
		if delivery := h.Tap().Delivery(a.stream); !delivery.Complete() {
			a.n.t.Errorf("%s received %v", h, delivery)
		}
	}
}

// joinChannel joins one source of a source-specific group.
func (n *network) joinChannel(h *lab.Host) lab.Flow {
	flow := lab.Flow{Group: labtest.SSMGroup(n.family, 1), Source: labtest.Source(n.family, 1)}
	h.JoinInclude(flow.Group, flow.Source)
	return flow
}

// inTicks returns a time as the bridge's settings take it, stretched for emulation.
func inTicks(d time.Duration) uint64 { return uint64(labtest.Scale(d) / (10 * time.Millisecond)) }

// hang sends SIGSTOP, and waits until every thread has stopped.
func (d *daemon) hang() {
	d.Signal(syscall.SIGSTOP)
	var err error = unix.EINTR
	for errors.Is(err, unix.EINTR) {
		err = unix.Waitid(unix.P_PID, d.PID(), new(unix.Siginfo), unix.WSTOPPED|unix.WEXITED|unix.WNOWAIT, nil)
	}
	d.namespace.Lab.Check(err, "wait for snoopd to stop")
}

func TestTheKernelStandsInUntilTheDaemonIsBack(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]struct{ begin, end func(*daemon) }{
		"SIGKILL": {(*daemon).kill, (*daemon).start},
		"SIGSTOP": {(*daemon).hang, func(d *daemon) {
			d.Signal(syscall.SIGCONT)
			d.awaitLog("the lease lapsed")
		}},
	} {
		t.Run(name, func(t *testing.T) {
			scenario(t, func(n *network) {
				tv, late, router := n.host("lan1"), n.host("lan2"), n.querier("wan")
				d := n.start()
				tv.Join(n.flow.Group)
				channel := n.joinChannel(tv)
				n.awaitPruning(router)
				n.await(n.flow, tv, router)
				n.await(channel, tv, router)
				n.await(n.fromSource(channel, 2), router)
				before, specific := n.play(n.flow, tv, router), n.play(channel, tv, router)

				fault.begin(d)
				repeated := n.flowTo(2)
				labtest.Eventually(n.t, 1500*time.Millisecond, func() error {
					late.Send(olderReport(repeated.Group))
					n.Lab.Settle()
					if len(router.Tap().Frames(reportOf(repeated.Group))) == 0 {
						return errors.New("no report has reached the router")
					}
					return n.delivers(n.source, repeated, late, router)
				})
				meanwhile := n.flowTo(3)
				listener := n.joinedEarlier(late, meanwhile.Group)
				n.expect(meanwhile, late, router)
				n.awaitFrame(router, "the join", reportOf(meanwhile.Group))
				during := n.play(meanwhile, late, router)

				fault.end(d)
				n.eventually(func() error {
					if len(show[view.Host](d, "hosts", "--port", late.Name, "--group", meanwhile.Group.String())) != 1 {
						return errors.New("snoopd does not know the listener that joined meanwhile")
					}
					entries := n.kernelEntries(late.Name, meanwhile.Group)
					// Where entries have no protocol, snoopd's are the permanent ones.
					if len(entries) != 1 || entries[0].Protocol != "93" && entries[0].State != "permanent" {
						return fmt.Errorf("snoopd has not taken over %+v", entries)
					}
					return nil
				})
				n.awaitPruning(router)
				n.await(n.fromSource(channel, 2), router)
				during.expectNoLoss()
				listener.Leave()
				n.await(meanwhile, router)
				before.expectNoLoss()
				specific.expectNoLoss()
			})
		})
	}
}

func TestNobodyIsCutOffIfTheDaemonNeverComesBack(t *testing.T) {
	const querierInterval, membershipInterval = 3 * time.Second, 6 * time.Second
	t.Parallel()
	for name, queried := range map[string]bool{"with a querier": true, "without a querier": false} {
		t.Run(name, func(t *testing.T) {
			scenario(t, func(n *network) {
				n.Set(lab.QuerierInterval, inTicks(querierInterval))
				n.Set(lab.MembershipInterval, inTicks(membershipInterval))
				tv, older, idle, router := n.host("lan1"), n.host("lan2"), n.host("lan3"), n.host("wan")
				older.ForceVersion(n.family, wire.IGMPv2)
				if queried {
					router.Querier(wire.Message{Family: n.family, QueryInterval: labtest.Scale(time.Second), MaxResponse: labtest.Scale(time.Second / 2)})
				} else {
					router.Advertiser(wire.Message{Family: n.family})
				}
				d := n.start()
				tv.Join(n.flow.Group)
				older.Join(n.flow.Group)
				channel := n.joinChannel(tv)
				n.awaitPruning(router)
				n.await(n.flow, tv, older, router)
				n.await(channel, tv, router)
				anySource, specific := n.play(n.flow, tv, older, router), n.play(channel, tv, router)

				d.kill()
				// All that snoopd wrote has to run out, and the kernel's timers may be an eighth late.
				time.Sleep(labtest.Scale(membershipInterval * 5 / 4))
				if queried {
					n.await(n.flow, tv, older, router)
				} else {
					n.await(n.flow, tv, older, idle, router)
				}
				anySource.expectNoLoss()
				specific.expectNoLoss()
				n.expect(lab.Flow{Group: netip.MustParseAddr("ff02::1:ff12:3456")}, n.hosts...)
				n.expectNeighborDiscovery(tv, idle)
			})
		})
	}
}

// solicit makes a host's stack look for the owner of an IPv6 address.
func (n *network) solicit(from *lab.Host, target netip.Addr) {
	n.Lab.Check(from.Do(func() error {
		conn, err := net.DialUDP("udp6", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(target, lab.DataPort)))
		if err != nil {
			return err
		}
		defer conn.Close()
		_, err = conn.Write([]byte{0})
		return err
	}), "send to %v from %s", target, from)
}

func (n *network) expectNeighborDiscovery(from, to *lab.Host) {
	n.t.Helper()
	n.solicit(from, to.IPv6)
	n.eventually(func() error {
		neighbors, err := from.Netlink.NeighList(from.Index(from.Interface), netlink.FAMILY_V6)
		if !slices.ContainsFunc(neighbors, func(found netlink.Neigh) bool {
			return found.IP.Equal(to.IPv6.AsSlice()) && slices.Equal(found.HardwareAddr, to.MAC[:])
		}) {
			return errors.Join(fmt.Errorf("%s has not found %s", from, to), err)
		}
		return nil
	})
}
