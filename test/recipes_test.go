package test

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

const recipesPage = "docs/recipes.md"

// fencedBlocks returns the blocks of one language under a page's heading.
func fencedBlocks(t *testing.T, page, heading, language string) (blocks []string) {
	t.Helper()
	_, section, _ := strings.Cut(repoText(t, page), "\n## "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n## ")
	for _, match := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(section, -1) {
		blocks = append(blocks, match[1])
	}
	if blocks == nil {
		t.Fatalf("%s has no %s block under %q", page, language, heading)
	}
	return blocks
}

// follow starts snoopd with a recipe's configuration, as it stands on the page.
func (n *network) follow(recipe string) *daemon {
	n.t.Helper()
	d := newDaemon(n.t, n.Namespace, fencedBlocks(n.t, recipesPage, recipe, "toml")[0])
	d.start()
	return d
}

// recipeSite is a site on a bridge of the name that a recipe uses.
func recipeSite(t *testing.T, bridge string, needs ...labtest.Feature) site {
	t.Parallel()
	n := networkOn(t, wire.IPv4, labtest.New(t, needs...).Namespace().Bridge(bridge))
	n.Self()
	return site{n}
}

// expectFlooded asserts that groups from a host reach all the other watched ones.
func (n *network) expectFlooded(from *lab.Host, groups ...string) {
	n.t.Helper()
	others := slices.DeleteFunc(slices.Clone(n.hosts), func(h *lab.Host) bool { return h == from })
	for _, group := range groups {
		if err := n.delivers(from, lab.Flow{Group: netip.MustParseAddr(group)}, others...); err != nil {
			n.t.Errorf("from %s: %v", from, err)
		}
	}
}

// expectDefaultFloodList holds a recipe that replaces the list to what the default would flood.
func (n *network) expectDefaultFloodList() {
	n.t.Helper()
	for _, prefix := range snoop.DefaultConfig().Flood {
		group := prefix.Addr()
		if !prefix.IsSingleIP() {
			group = group.Next().Next()
		}
		n.expectFlooded(n.source, group.String())
	}
}

// poseAsRouter has a host make every claim to be a router, and returns when snoopd has heard them.
func (s site) poseAsRouter(h *lab.Host) {
	s.t.Helper()
	for _, family := range siteFamilies {
		for _, claim := range (&network{family: family}).routerClaims() {
			h.Send(claim)
		}
	}
	s.barrier(h)
}

// discovery is mDNS and SSDP.
var discovery = []string{"224.0.0.251", "ff02::fb", "239.255.255.250", "ff02::c", "ff05::c"}

// expectReachable asserts that a datagram gets to a host's IPv6 address, which takes neighbour discovery.
func (n *network) expectReachable(from, to *lab.Host) {
	n.t.Helper()
	text := []byte("for " + to.Name)
	n.Lab.Check(from.Do(func() error {
		conn, err := net.DialUDP("udp6", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(to.IPv6, lab.DataPort)))
		if err != nil {
			return err
		}
		defer conn.Close()
		_, err = conn.Write(text)
		return err
	}), "send to %s", to)
	n.awaitFrame(to, "a datagram from "+from.Name, func(f lab.Frame) bool { return bytes.HasSuffix(f.Bytes, text) })
}

// mute keeps all IGMP and MLD of a new host from leaving it. Call it before snoopd starts.
func (n *network) mute(h *lab.Host) *lab.Host {
	n.t.Helper()
	n.nft(h.Namespace, nftChain("inet", "output",
		"meta l4proto igmp drop", "icmpv6 type { mld-listener-report, mld2-listener-report } drop"))
	return h
}

func TestEveryRecipeIsFollowedByATest(t *testing.T) {
	files, _ := filepath.Glob("recipe*_test.go")
	var source strings.Builder
	for _, file := range files {
		source.WriteString(repoText(t, "test/"+file))
	}
	headings := regexp.MustCompile(`(?m)^## (.*)`).FindAllStringSubmatch(repoText(t, recipesPage), -1)
	if headings == nil {
		t.Error("the page has no recipe")
	}
	for _, heading := range headings {
		if !strings.Contains(source.String(), fmt.Sprintf(".follow(%q)", heading[1])) {
			t.Errorf("no test follows the recipe %q", heading[1])
		}
	}
}

func TestRecipeForHomeAssistant(t *testing.T) {
	s := recipeSite(t, "br0")
	assistant, bulb, borderRouter := s.mute(s.host("lan1")), s.mute(s.host("wlan0")), s.mute(s.host("lan2"))
	viewer, camera := s.host("lan3"), s.source
	s.follow("Home Assistant with Matter, mDNS and SSDP")
	s.join(viewer, 1)
	s.awaitServed(camera, 1, viewer)

	// A Matter group's own address holds the fabric's ID and the group's.
	commands := []string{"ff35:40:fd11:2233:4455:6677:8800:101", "ff35:40:fdff:ffff:ffff:ffff:ff00:1", "ff05::fa", "224.0.1.187", "224.0.23.12"}
	for _, from := range []*lab.Host{assistant, bulb} {
		s.expectFlooded(from, slices.Concat(discovery, commands)...)
	}
	s.expectFlooded(borderRouter, "ff02::1")
	s.expectFlooded(assistant, "ff02::2")
	s.expectReachable(assistant, bulb)
	s.expectReachable(borderRouter, assistant)
	s.expectDefaultFloodList()
	s.expect(camera, 1, viewer)
}

func TestRecipeForAVOverIP(t *testing.T) {
	s := recipeSite(t, "br0")
	clock, decoder, wall, laptop := s.mute(s.host("av1")), s.host("av2"), s.host("av3"), s.host("av4")
	follower := s.mute(s.host("av5"))
	decoder.ForceVersion(wire.IPv4, wire.IGMPv2)
	s.follow("AV over IP with PTP")
	stage, lectern := lab.Flow{Group: netip.MustParseAddr("239.69.0.1")}, lab.Flow{Group: netip.MustParseAddr("239.69.0.2")}
	stays, switches := wall.Join(stage.Group), s.joinedEarlier(decoder, stage.Group)
	s.awaitServed(s.source, unjoined)
	s.network.await(stage, decoder, wall)

	// Delay requests go the other way, to the same groups.
	for _, from := range []*lab.Host{clock, follower} {
		s.expectFlooded(from, "224.0.1.129", "224.0.1.130", "224.0.1.131", "224.0.1.132", "224.0.0.107", "ff0e::181", "ff02::6b")
	}
	s.expectFlooded(s.source, "239.255.255.255", "224.0.0.230", "224.0.0.233")
	s.expectDefaultFloodList()
	// IEEE 1588 annex F: the MAC address, the EtherType, and the start of a Sync message.
	sync := slices.Concat([]byte{0x01, 0x1b, 0x19, 0, 0, 0}, clock.MAC[:], []byte{0x88, 0xf7, 0, 2, 0, 44}, make([]byte, 42))
	clock.Inject(sync)
	for _, h := range []*lab.Host{decoder, wall, laptop, follower} {
		s.awaitFrame(h, "PTP over Ethernet", func(f lab.Frame) bool { return bytes.Equal(f.Bytes, sync) })
	}

	stream := s.source.Stream(stage, labtest.Rate(200))
	switches.Leave()
	decoder.Join(lectern.Group)
	s.network.await(lectern, decoder)
	s.network.expect(stage, wall) // the leave came before the join

	s.poseAsRouter(laptop)
	s.network.expect(stage, wall)
	s.expectComplete(stream, stays)
}

func TestRecipeForAGuestNetwork(t *testing.T) {
	const maxGroups, maxRate = 128, 100
	s := recipeSite(t, "br-guest")
	rogue, guest, box := s.host("wlan0"), s.host("wlan1"), s.Self()
	box.Tap()
	d := s.follow("A guest network")
	allowed := func(i int) lab.Flow { return lab.Flow{Group: netip.AddrFrom4([4]byte{239, 2, byte(i >> 8), byte(i)})} }
	shared, channel := allowed(0x1000), s.flow
	listener := guest.Join(shared.Group)
	s.awaitServed(s.source, unjoined)
	s.network.await(shared, guest)
	stream := s.source.Stream(shared, labtest.Rate(100))

	for _, claim := range s.routerClaims() {
		rogue.Send(claim)
	}
	rogue.Send(joinOfAll(channel, allowed(0)))
	s.network.await(allowed(0), rogue)
	s.awaitFrame(box, "the allowed join", reportOf(allowed(0).Group))
	s.network.expect(channel)
	s.expectNever(box, "the denied join", reportOf(channel.Group))
	s.network.expect(shared, guest)

	var many []lab.Flow
	for i := 1; i <= maxGroups; i++ {
		many = append(many, allowed(i))
	}
	rogue.Send(joinOfAll(many...))
	s.network.await(allowed(maxGroups-1), rogue)
	s.network.expect(allowed(maxGroups))

	const noise = 10 * maxRate
	began := time.Now()
	for range noise {
		rogue.Send(joinOfAll(allowed(0)))
	}
	guest.Join(allowed(maxGroups).Group)
	s.network.await(allowed(maxGroups), guest)
	s.eventually(func() error {
		passed := noise - int(d.counter("drop_rate_limit", "--port", rogue.Name))
		if most := maxRate + int(maxRate*time.Since(began).Seconds()); passed > min(most, noise-1) {
			return fmt.Errorf("%d of %d messages passed, and the rate allows %d", passed, noise, most)
		}
		return nil
	})

	s.expectFlooded(guest, discovery...)
	s.expectComplete(stream, listener)
}
