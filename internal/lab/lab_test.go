package lab_test

import (
	"errors"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestAFailedStepEndsTheScenarioWithItsError(t *testing.T) {
	cause := errors.New("no cable")
	err := lab.Run(func(l *lab.Lab) error {
		l.Check(cause, "plug in %s", "lan1")
		return nil
	})
	if !errors.Is(err, cause) || err.Error() != "plug in lan1: no cable" {
		t.Errorf("got %v", err)
	}
}

func TestMeasureCountsEveryPacketAndNoOther(t *testing.T) {
	labtest.BothFamilies(t, func(t *testing.T, family wire.Family) {
		sw := labtest.New(t).Switch()
		source, near, cutOff := sw.Host("wan"), sw.Host("lan1"), sw.Host("lan2")
		far, box := sw.Hub("lan3").Host("tv"), sw.Self()
		sw.SetPort("lan2", lab.MulticastFlood, 0)
		for range 50 {
			got := source.Measure(lab.Flow{Group: labtest.Group(family, 1)}, 20, source, near, cutOff, far, box)
			if want := []int{0, 20, 0, 20, 20}; !slices.Equal(got, want) {
				t.Fatalf("got %v, want %v", got, want)
			}
		}
	})
}

func TestListenersFilterBySource(t *testing.T) {
	labtest.BothFamilies(t, func(t *testing.T, family wire.Family) {
		sw := labtest.New(t).Switch()
		source, group, listed := sw.Host("wan"), labtest.Group(family, 1), labtest.Source(family, 1)
		include, exclude := sw.Host("lan1").JoinInclude(group, listed), sw.Host("lan2").JoinExclude(group, listed)
		fromListed := source.Burst(lab.Flow{Group: group, Source: listed}, 3)
		fromOther := source.Burst(lab.Flow{Group: group}, 4)
		got := []int{
			include.Delivery(fromListed).Received, include.Delivery(fromOther).Received,
			exclude.Delivery(fromListed).Received, exclude.Delivery(fromOther).Received,
		}
		if want := []int{3, 0, 0, 4}; !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	})
}

func TestHostsReportInTheForcedVersion(t *testing.T) {
	labtest.BothFamilies(t, func(t *testing.T, family wire.Family) {
		sw := labtest.New(t).Switch()
		tap := sw.Host("wan").Tap()
		for i, version := range labtest.Versions(family) {
			host, group := sw.Host(version.Name(family)), labtest.Group(family, uint16(i))
			host.ForceVersion(family, version)
			host.Join(group)
			await(t, tap, func(f lab.Frame) bool {
				return f.Mentions(group) && f.Version == version && f.Source == host.ControlAddress(family)
			})
		}
	})
}

func TestAStreamWaitsForATapThatIsFarBehind(t *testing.T) {
	const backlog = 1100
	sw := labtest.New(t).Switch()
	source, tap := sw.Host("wan"), sw.Host("lan1").Tap()
	stream := source.Stream(lab.Flow{Group: labtest.Group(wire.IPv4, 1)}, 1000)
	frame := slices.Concat([]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}, source.MAC[:], []byte{0x88, 0xb6, 47: 0})
	allSent, sentMeanwhile, seen := make(chan struct{}), make(chan int, 1), 0
	tap.Watch(func(f lab.Frame) {
		if <-allSent; slices.Equal(f.Bytes, frame) {
			if seen++; seen == backlog {
				before := stream.Sent()
				time.Sleep(50 * time.Millisecond)
				sentMeanwhile <- stream.Sent() - before
			}
		}
	})
	for range backlog {
		source.Inject(frame)
	}
	sw.Lab.Settle()
	close(allSent)
	if sent := <-sentMeanwhile; sent > 1 {
		t.Errorf("the stream has sent %d packets", sent)
	}
}

func TestDeliveryShowsAGapInAStream(t *testing.T) {
	sw := labtest.New(t).Switch()
	source, tap := sw.Host("wan"), sw.Host("lan1").Tap()
	stream := source.Stream(lab.Flow{Group: labtest.Group(wire.IPv4, 1)}, 1000)
	for _, flood := range []uint64{1, 0, 1} {
		if flood == 0 && !tap.Delivery(stream).Complete() {
			t.Fatalf("before the gap: %v", tap.Delivery(stream))
		}
		sw.SetPort("lan1", lab.MulticastFlood, flood)
		target := stream.Sent() + 10
		labtest.Eventually(t, labtest.Patience, func() error {
			if stream.Sent() < target {
				return errors.New("the stream stalled")
			}
			return nil
		})
	}
	stream.Stop()
	if d := tap.Delivery(stream); d.Complete() || d.Gaps() < 9 || d.Received+d.Gaps() != d.Sent {
		t.Errorf("got %v with %d in gaps", d, d.Gaps())
	}
}

func TestScriptedRoutersAnswer(t *testing.T) {
	labtest.BothFamilies(t, func(t *testing.T, family wire.Family) {
		sw := labtest.New(t).Switch()
		router, host, group := sw.Host("wan"), sw.Host("lan1"), labtest.Group(family, 1)
		router.Querier(wire.Message{Family: family})
		router.Advertiser(wire.Message{Family: family})
		sw.Lab.Settle()
		tap := host.Tap()
		host.Send(wire.Message{Type: wire.Leave, Version: wire.IGMPv2, Group: group})
		await(t, tap, func(f lab.Frame) bool { return f.Type == wire.Query && f.Group == group })
		host.Send(wire.Message{Type: wire.Solicitation, Family: family})
		await(t, tap, func(f lab.Frame) bool { return f.Type == wire.Advertisement })
	})
}

func TestVLANsKeepApartAndTapsSeeTheTag(t *testing.T) {
	sw := labtest.New(t, labtest.VLANFiltering).Switch()
	sw.Set(lab.VLANFiltering, 1)
	source, other, trunk := sw.Host("lan1"), sw.Host("lan2"), sw.Host("wan")
	sw.Access("lan1", 10)
	sw.Access("lan2", 20)
	sw.Trunk("wan", 10, 20)
	group := netip.MustParseAddr("239.1.1.1")
	got := source.Measure(lab.Flow{Group: group}, 1, other, trunk, trunk.VLAN(10), trunk.VLAN(20))
	if want := []int{0, 1, 1, 0}; !slices.Equal(got, want) {
		t.Fatalf("got %v, want %v", got, want)
	}
	if vlan := trunk.Tap().Packets(group)[0].VLAN; vlan != 10 {
		t.Errorf("the trunk saw VLAN %d", vlan)
	}
}

func TestSettingsReadBack(t *testing.T) {
	sw := labtest.New(t).Switch()
	sw.Host("lan1")
	sw.Set(lab.HashMax, 512)
	sw.Set(lab.QuerierInterval, 1200)
	sw.SetPort("lan1", lab.PortRouter, 2)
	all := sw.MulticastSettings()
	got := []uint64{all["mcast_snooping"], all["mcast_hash_max"], all["mcast_querier_interval"], sw.GetPort("lan1", lab.PortRouter)}
	if want := []uint64{0, 512, 1200, 2}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestProcessesRunInsideAndEndWithTheLab(t *testing.T) {
	l := labtest.New(t)
	n := l.Namespace().Bridge("inside")
	cat := n.Start(exec.Command("cat", "/proc/net/dev"))
	if status := cat.Wait(); status != 0 || !strings.Contains(cat.Output(), "inside:") {
		t.Errorf("status %d, output:\n%s", status, cat.Output())
	}
	sleeper := n.Start(exec.Command("sleep", "600"))
	l.Close()
	if !sleeper.Exited() {
		t.Error("a process outlived the Lab")
	}
}

func await(t *testing.T, tap *lab.Tap, match func(lab.Frame) bool) {
	t.Helper()
	labtest.Eventually(t, labtest.Patience, func() error {
		if len(tap.Frames(match)) == 0 {
			return errors.New("the frame did not arrive")
		}
		return nil
	})
}

func TestACaptureReturnsEachArrivalOnceWithItsTags(t *testing.T) {
	t.Parallel()
	l := labtest.New(t)
	sw := l.Switch()
	sender, receiver := sw.Host("lan1"), sw.Host("lan2")
	sent, arrived := sender.Capture(), receiver.Capture()
	plain := sender.DataFrame(lab.Flow{Group: labtest.Group(wire.IPv4, 1)}, 1, 0)
	for _, frame := range [][]byte{plain, lab.Tag(plain, lab.Dot1Q, 0), lab.Tag(lab.Tag(plain, lab.Dot1Q, 10), lab.Dot1AD, 0xa014)} {
		sender.Inject(frame)
		l.Settle()
		holds := func(c *lab.Capture) bool {
			return slices.ContainsFunc(c.Take(), func(got []byte) bool { return slices.Equal(got, frame) })
		}
		if first, again, own := holds(arrived), holds(arrived), holds(sent); !first || again || own {
			t.Errorf("%x was captured: %v, a second time: %v, at its sender: %v", frame, first, again, own)
		}
	}
}
