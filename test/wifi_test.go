package test

import (
	"fmt"
	"net/netip"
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

// These tests run on veth, and under `make test-wifi` on simulated radios.

const wifiRate = 100

func TestWiFiListenersOfEveryVersionGetCopiesAndOthersNothing(t *testing.T) {
	scenarioPerVersion(t, func(n *network, version wire.Version) {
		w := n.home("ap1", "ap2")
		phone, speaker, tv := w.station("phone", "ap1", version), w.station("speaker", "ap1", version), w.station("tv", "ap2", version)
		w.station("idle", "ap1", version)
		// With snooping off, each has heard the others' reports.
		stays, leaves := n.joinedEarlier(phone, n.flow.Group), n.joinedEarlier(speaker, n.flow.Group)
		last := n.joinedEarlier(tv, n.flow.Group)
		// Were these to reach a radio, nobody there would answer.
		report := olderReport(n.flow.Group)
		report.Version = min(version, wire.IGMPv2)
		wired := n.Host("lan1")
		wired.InjectEvery(50*time.Millisecond, wired.ControlFrame(report))
		n.addQdiscs()
		stream := n.source.Stream(n.flow, labtest.Rate(wifiRate))
		n.start()

		w.awaitReception(n.flow, reception{phone: asCopy, speaker: asCopy, tv: asCopy})
		if version == wire.IGMPv1 {
			return // it may answer after the port is pruned, and sends no leave
		}
		if delivery := leaves.Delivery(stream); !delivery.Complete() {
			n.t.Errorf("across the change to unicast, the speaker received %v", delivery)
		}
		leaves.Leave()
		w.awaitReception(n.flow, reception{phone: asCopy, tv: asCopy})
		n.expectComplete(stream, stays, last)
		stays.Leave()
		w.awaitReception(n.flow, reception{tv: asCopy})
	})
}

func TestWiFiWithoutIsolationKeepsOlderListenersOnMulticast(t *testing.T) {
	scenario(t, func(n *network) {
		w := n.home()
		w.air.raise("ap1", false)
		n.SetPort("ap1", lab.MulticastToUnicast, 1)
		phone, speaker, laptop := w.station("phone", "ap1", wire.IGMPv2), w.station("speaker", "ap1", wire.IGMPv2), w.station("laptop", "ap1", wire.IGMPv3)
		first, second := n.joinedEarlier(phone, n.flow.Group), n.joinedEarlier(speaker, n.flow.Group)
		n.awaitFrame(phone, "the speaker's report, by way of the access point", reportOf(n.flow.Group))
		laptop.Join(n.flowTo(2).Group)
		n.addQdiscs()
		stream := n.source.Stream(n.flow, labtest.Rate(wifiRate))
		n.start()

		w.awaitReception(n.flowTo(2), reception{laptop: asCopy})
		n.must(w.receives(n.source, n.flow, reception{phone: asMulticast, speaker: asMulticast, laptop: asMulticast}))
		n.expectComplete(stream, first, second)
	})
}

func TestWiFiCarriesAStreamBetweenStationsOfOneRadio(t *testing.T) {
	scenario(t, func(n *network) {
		w := n.home("ap1")
		camera, phone, laptop := w.station("camera", "ap1", wire.IGMPv2), w.station("phone", "ap1", wire.IGMPv2), w.station("laptop", "ap1", wire.IGMPv3)
		n.start()
		w.awaitReception(n.flow, nil)
		awaitFromCamera := func(want reception) {
			n.t.Helper()
			n.eventually(func() error { return w.receives(camera, n.flow, want) })
		}

		camera.Join(n.flow.Group)
		w.awaitReception(n.flow, reception{camera: asCopy})
		awaitFromCamera(nil)
		phone.Join(n.flow.Group)
		awaitFromCamera(reception{phone: asCopy})
		laptop.Join(n.flow.Group)
		awaitFromCamera(reception{phone: asCopy, laptop: asCopy})
	})
}

// claim adds an address, and returns whether duplicate address detection let the host have it.
func (n *network) claim(h *lab.Host, address string) (granted bool) {
	n.t.Helper()
	h.Sysctl("ipv6/conf/"+h.Interface+"/accept_dad", "1")
	// Without the nonce of RFC 7527, a host takes its own solicitation for a rival's.
	h.Sysctl("ipv6/conf/all/enhanced_dad", "0")
	h.Sysctl("ipv6/conf/"+h.Interface+"/enhanced_dad", "0")
	link := h.Link(h.Interface)
	wanted, err := netlink.ParseAddr(address + "/64")
	n.must(err, h.Netlink.AddrAdd(link, wanted))
	n.eventually(func() error {
		addresses, err := h.Netlink.AddrList(link, netlink.FAMILY_V6)
		for _, a := range addresses {
			if granted = a.Flags&unix.IFA_F_TENTATIVE == 0; a.IP.Equal(wanted.IP) && (granted || a.Flags&unix.IFA_F_DADFAILED != 0) {
				return nil
			}
		}
		return fmt.Errorf("%s is still trying %s (%w)", h, address, err)
	})
	return granted
}

func TestWiFiDuplicateAddressDetectionFindsRivalsAndNoEcho(t *testing.T) {
	t.Parallel()
	for name, config := range map[string]string{"flooded": "", "pruned": "flood = []"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t, wire.IPv6)
			w := n.home("ap1")
			phone, laptop := w.station("phone", "ap1", wire.MLDv1), w.station("laptop", "ap1", wire.MLDv2)
			n.start(config)
			w.awaitReception(n.flow, nil)
			for i, h := range []*lab.Host{phone, laptop} {
				if !n.claim(h, fmt.Sprint("2001:db8::a:", i)) {
					t.Errorf("%s was refused an address that nobody has", h)
				}
			}
			for h, taken := range map[*lab.Host][]netip.Addr{phone: {laptop.IPv6, n.source.IPv6}, laptop: {phone.IPv6}} {
				for _, address := range taken {
					if n.claim(h, address.String()) {
						t.Errorf("%s took %v, which is another's", h, address)
					}
				}
			}
		})
	}
}

func TestWiFiStreamsFollowARoamingStation(t *testing.T) {
	scenario(t, func(n *network) {
		w := n.home("ap1", "ap2")
		phone, speaker, tv := w.station("phone", "ap1", wire.IGMPv2), w.station("speaker", "ap1", wire.IGMPv2), w.station("tv", "ap2", wire.IGMPv3)
		n.start()
		w.awaitReception(n.flow, nil)
		own := n.flowTo(2)
		n.joinedEarlier(phone, own.Group)
		roamer, behind, ahead := n.joinedEarlier(phone, n.flow.Group), speaker.Join(n.flow.Group), tv.Join(n.flow.Group)
		everyone := reception{phone: asCopy, speaker: asCopy, tv: asCopy}
		w.awaitReception(n.flow, everyone)

		rate := labtest.Rate(wifiRate)
		stream := n.source.Stream(n.flow, rate)
		undisturbed(func() {
			w.air.roam(phone, "ap2")
			w.awaitReception(own, reception{phone: asCopy})
		})
		w.awaitReception(n.flow, everyone)
		n.expectComplete(stream, behind, ahead)
		// No query of the regular series comes this soon.
		delivery := roamer.Delivery(stream)
		if n.t.Logf("the phone received %v", delivery); len(delivery.Missing) > 2*wifiRate || delivery.Duplicates > 0 {
			n.t.Error("the stream was slow to follow, or came twice")
		}
	})
}

func TestWiFiListenersAreServedAgainAfterTheAccessPointRestarts(t *testing.T) {
	scenario(t, func(n *network) {
		w := n.home("ap1", "ap2")
		phone, speaker, tv := w.station("phone", "ap1", wire.IGMPv2), w.station("speaker", "ap1", wire.IGMPv2), w.station("tv", "ap2", wire.IGMPv3)
		n.start()
		w.awaitReception(n.flow, nil)
		n.joinedEarlier(phone, n.flow.Group)
		n.joinedEarlier(speaker, n.flow.Group)
		elsewhere := tv.Join(n.flow.Group)
		everyone := reception{phone: asCopy, speaker: asCopy, tv: asCopy}
		w.awaitReception(n.flow, everyone)

		stream := n.source.Stream(n.flow, labtest.Rate(wifiRate))
		w.air.restart("ap1")
		w.setFlags("ap1")
		w.awaitReception(n.flow, everyone)
		w.awaitReception(n.flowTo(2), nil)
		n.expectComplete(stream, elsewhere)
	})
}

// netifd gives the port of a 4-address station neither flag, and the hosts behind it hear each other.
func TestWiFiServesTheHostsBehindAFourAddressStation(t *testing.T) {
	scenario(t, func(n *network) {
		w := n.home("ap1")
		phone := w.station("phone", "ap1", wire.IGMPv2)
		n.start()
		w.awaitReception(n.flow, nil)
		lan := w.air.wds("ap1")
		tv, box := n.watch(lan.Host("tv")), n.watch(lan.Host("box"))
		tv.ForceVersion(n.family, wire.IGMPv2)

		phone.Join(n.flowTo(2).Group)
		listener := tv.Join(n.flow.Group)
		w.awaitReception(n.flow, reception{tv: asMulticast, box: asMulticast})
		w.awaitReception(n.flowTo(2), reception{phone: asCopy})
		n.must(w.receives(box, n.flowTo(2), reception{phone: asCopy, tv: asMulticast}))
		n.eventually(func() error { return w.receives(phone, n.flow, reception{tv: asMulticast, box: asMulticast}) })
		listener.Leave()
		w.awaitReception(n.flow, nil)
	})
}

func TestWiFiListenersLoseNothingWhenSnoopdHangsOrIsKilled(t *testing.T) {
	scenario(t, func(n *network) {
		w := n.home("ap1")
		phone, speaker, laptop := w.station("phone", "ap1", wire.IGMPv2), w.station("speaker", "ap1", wire.IGMPv2), w.station("laptop", "ap1", wire.IGMPv3)
		n.addQdiscs()
		d := n.start()
		w.awaitReception(n.flow, nil)
		listener := n.joinedEarlier(phone, n.flow.Group)
		w.awaitReception(n.flow, reception{phone: asCopy})
		stream := n.source.Stream(n.flow, labtest.Rate(wifiRate))

		// From each report the kernel makes an entry of its own, whose copies must not come on top.
		toAll := reception{phone: asMulticast, speaker: asMulticast, laptop: asMulticast}
		d.Signal(syscall.SIGSTOP)
		w.awaitReception(n.flow, toAll)
		n.joinedEarlier(speaker, n.flow.Group)
		w.awaitReception(n.flow, toAll)
		d.Signal(syscall.SIGCONT)
		d.awaitLog("the lease lapsed")
		n.eventually(func() error {
			if rows := show[view.Port](d, "ports", "--port", "ap1"); rows[0].IPv4.Status != "pruned" || rows[0].IPv6.Status != "pruned" {
				return fmt.Errorf("the port is still being learned: %+v", rows)
			}
			return w.receives(n.source, n.flowTo(2), nil)
		})
		w.awaitReception(n.flow, reception{phone: asCopy, speaker: asCopy})

		d.kill()
		phone.Send(olderReport(n.flow.Group))
		w.awaitReception(n.flow, toAll)
		// For a group that snoopd has not entered, the kernel's copies pass.
		laptop.Join(n.flowTo(2).Group)
		w.awaitReception(n.flowTo(2), reception{laptop: asCopy})

		d.start()
		w.awaitReception(n.flow, reception{phone: asCopy, speaker: asCopy})
		w.awaitReception(n.flowTo(2), reception{laptop: asCopy})
		stream.Stop()
		if delivery := listener.Delivery(stream); delivery.Received != delivery.Sent {
			n.t.Errorf("the phone received %v", delivery)
		}
	})
}
