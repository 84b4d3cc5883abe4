package test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// These tests do to the kernel what OpenWrt's netifd does on a reload.

// netifdSettings are those of a bridge. The option igmp_snooping turns the kernel's querier on too, and unset it is 0.
func netifdSettings(igmpSnooping string) string {
	return fmt.Sprintf("type bridge mcast_snooping %s mcast_querier %[1]s mcast_hash_max 512", igmpSnooping)
}

// netifdWireless are the flags of an access point's port.
const netifdWireless = " type bridge_slave mcast_to_unicast on hairpin on"

// writeAsNetifd gives the bridge and its wireless ports netifd's settings.
func writeAsNetifd(s site, igmpSnooping string, wireless ...string) {
	commands := []string{"link set " + s.Name + " " + netifdSettings(igmpSnooping)}
	for _, port := range wireless {
		commands = append(commands, "link set "+port+netifdWireless)
	}
	s.ipIn(s.Namespace, commands...)
}

// playBoth plays group 1 in both families.
func (s site) playBoth(to ...*lab.Host) (audiences []audience) {
	for _, family := range siteFamilies {
		audiences = append(audiences, s.play(lab.Flow{Group: labtest.Group(family, 1)}, to...))
	}
	return audiences
}

// playListed plays a group of the flood list in both families.
func (s site) playListed() []audience {
	hosts := slices.Clone(s.hosts)
	return []audience{s.play(listed[wire.IPv4], hosts...), s.play(listed[wire.IPv6], hosts...)}
}

// onNetifdsBridge runs a test on a served bridge, on which a wired and a wireless host have joined group 1.
func onNetifdsBridge(t *testing.T, test func(s site, d *daemon, igmpSnooping string, tv, phone *lab.Host)) {
	t.Parallel()
	for _, igmpSnooping := range []string{"0", "1"} {
		t.Run("igmp_snooping="+igmpSnooping, func(t *testing.T) {
			s := newSite(t)
			tv, phone := s.host("lan1"), s.host("phy0-ap0")
			s.host("lan2")
			writeAsNetifd(s, igmpSnooping, phone.Name)
			d := s.start(briskAnswers)
			s.join(tv, 1)
			s.join(phone, 1)
			s.awaitServed(s.source, 1, tv, phone)
			test(s, d, igmpSnooping, tv, phone)
		})
	}
}

func TestNetifdsSettingsWrittenAgainLoseNoPacket(t *testing.T) {
	onNetifdsBridge(t, func(s site, _ *daemon, igmpSnooping string, tv, phone *lab.Host) {
		audiences := append(s.playBoth(tv, phone), s.playListed()...)
		for range 2 {
			writeAsNetifd(s, igmpSnooping, phone.Name)
			s.eventually(func() error {
				if now := s.MulticastSettings(); now["mcast_snooping"] != 1 || now["mcast_querier"] != 0 || now["mcast_hash_max"] == 512 {
					return fmt.Errorf("the settings are still netifd's: %v", now)
				}
				return nil
			})
			s.awaitServed(s.source, 1, tv, phone)
		}
		for _, a := range audiences {
			a.expectNoLoss()
		}
	})
}

// netifd takes a port whose options have changed out of the bridge, adds it again, and at once writes them.
func TestAPortThatNetifdAddsAgainKeepsItsRouterMode(t *testing.T) {
	onNetifdsBridge(t, func(s site, d *daemon, _ string, tv, phone *lab.Host) {
		always, never := s.host("lan3"), s.host("lan4")
		s.awaitServed(s.source, 1, tv, phone)
		audiences, began := s.playBoth(tv, phone), time.Now()
		for port, mode := range map[string]string{always.Name: "2", never.Name: "0"} {
			s.ipIn(s.Namespace, "link set "+port+" nomaster", "link set "+port+" master "+s.Name, "link set "+port+" type bridge_slave mcast_router "+mode)
		}
		// From its query until it has learned the port, snoopd floods that with a mode of its own.
		s.hears(never, generalQueries.since(began))
		d.awaitLearned(never.Name)
		s.eventually(func() error {
			if modes := s.kernelState().Routers; modes[always.Name] != 2 || modes[never.Name] != 0 {
				return fmt.Errorf("the router modes are %v", modes)
			}
			return s.reaches(s.source, unjoined, always)
		})
		for _, a := range audiences {
			a.expectNoLoss()
		}
	})
}

// For a new address or bridge option, netifd deletes the bridge and makes another. The hosts see no reason to report.
func TestABridgeThatNetifdMakesAgainLosesNoPacketOnceItIsUp(t *testing.T) {
	onNetifdsBridge(t, func(s site, _ *daemon, igmpSnooping string, tv, phone *lab.Host) {
		ports := []string{"source", tv.Name, phone.Name, "lan2"}
		commands := []string{"link set " + s.Name + " down"}
		for _, port := range ports {
			commands = append(commands, "link set "+port+" nomaster")
		}
		commands = append(commands, "link delete "+s.Name, "link add "+s.Name+" "+netifdSettings(igmpSnooping))
		for _, port := range ports {
			commands = append(commands, "link set "+port+" master "+s.Name)
		}
		s.ipIn(s.Namespace, append(commands, "link set "+phone.Name+netifdWireless, "link set "+s.Name+" up")...)
		s.Lab.Settle()

		audiences := s.playBoth(tv, phone)
		// If the kernel's querier began without a link-local address, it floods IPv6 until snoopd's next renewal.
		if s.network.await(s.flow, tv, phone); igmpSnooping == "0" {
			s.awaitServed(s.source, 1, tv, phone)
		}
		for _, a := range audiences {
			a.expectNoLoss()
		}
	})
}
