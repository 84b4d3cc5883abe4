package test

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestRecipeForIPTV(t *testing.T) {
	t.Parallel()
	t.Run("quickleave", func(t *testing.T) { watchIPTV(t, "quickleave") })
	t.Run("no_quickleave", func(t *testing.T) { watchIPTV(t, "") })
}

func watchIPTV(t *testing.T, quickleave string) {
	s := recipeSite(t, "br-lan", labtest.MulticastRouting)
	n := s.network
	zapper, viewer, gadget := n.host("lan1"), n.host("lan2"), n.host("lan3")
	n.host("wlan0")
	box := n.gateway(n.Self())
	box.Tap()
	n.follow("IPTV behind igmpproxy")
	config := strings.NewReplacer(" wan ", " up0 ", "quickleave", quickleave).Replace(fencedBlocks(t, recipesPage, "IPTV behind igmpproxy", "text")[0])
	box.startPeer(exec.Command(labtest.Program(t, "igmpproxy"), "-d", "-v", box.write("igmpproxy.conf", config)), box.routes)
	n.awaitPruning(box.Host)
	n.awaitFrame(zapper, "igmpproxy's query", func(f lab.Frame) bool { return f.Type == wire.Query && f.Source == box.IPv4 })

	news, sport := n.flowTo(1), n.flowTo(2)
	news.Source, sport.Source = labtest.Source(wire.IPv4, 1), labtest.Source(wire.IPv4, 2)
	stays := n.joinedEarlier(viewer, news.Group)
	box.awaitRouted(news, viewer)
	leaves := n.joinedEarlier(zapper, news.Group)
	box.awaitRouted(news, zapper, viewer)
	stream := box.headend.Stream(news, 50)

	leaves.Leave()
	last := zapper.Join(sport.Group)
	box.awaitRouted(sport, zapper)
	n.must(n.delivers(box.headend, news, viewer)) // the leave came before the join

	s.poseAsRouter(gadget)
	n.must(n.delivers(box.headend, news, viewer), n.delivers(box.headend, sport, zapper))
	n.expectComplete(stream, stays)
	n.expectNever(box.headend, "a leave of a channel that is being watched", givesUp(news.Group))

	// Both switch off. The ports are spared at once, however long igmpproxy takes to tell the provider.
	stays.Leave()
	last.Leave()
	for _, channel := range []lab.Flow{news, sport} {
		box.awaitRouted(channel)
		n.awaitFrame(box.Host, "the viewer's leave", givesUp(channel.Group))
	}

	viewer.Join(sport.Group)
	box.awaitRouted(sport, viewer)
}
