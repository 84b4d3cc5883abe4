package demo

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	queryInterval = 10 * time.Second
	zapPeriod     = 6 * time.Second
	// Streams go out in bursts, to wake the machine less often.
	burstPeriod = 20 * time.Millisecond
	datagram    = 1316 // seven MPEG-TS packets, as IPTV has it
)

var (
	news, sport, films = netip.MustParseAddr("239.10.0.1"), netip.MustParseAddr("239.10.0.2"), netip.MustParseAddr("239.10.0.3")
	door               = netip.MustParseAddr("232.1.1.1")
	music              = netip.MustParseAddr("ff15::123")
	ssdp               = netip.MustParseAddr("239.255.255.250")
)

// A home is the network behind the page: IPTV, a door camera and music, and people who change their minds.
type home struct {
	bridge                                  *lab.Bridge
	router, tv, nas, camera, speaker, phone *lab.Host
}

func newHome(l *lab.Lab) *home {
	b := l.Switch()
	h := &home{
		bridge: b, router: b.Host("wan"), tv: b.Host("lan1"), nas: b.Host("lan2"),
		camera: b.Host("lan3"), speaker: b.Host("lan4"), phone: b.Host("wlan0"),
	}
	b.Self()
	return h
}

// hostsFile names the stations and the groups.
func (h *home) hostsFile() string {
	var file strings.Builder
	for host, name := range map[*lab.Host]string{
		h.router: "gateway", h.tv: "living-room-tv", h.nas: "recorder", h.camera: "door-camera", h.speaker: "kitchen-speaker", h.phone: "phone",
	} {
		fmt.Fprintf(&file, "%v %s\n%v %s\n", host.IPv4, name, host.LinkLocal, name)
	}
	for group, name := range map[netip.Addr]string{news: "News", sport: "Sport", films: "Films", door: "Door", music: "Music"} {
		fmt.Fprintf(&file, "%v %s\n", group, name)
	}
	return file.String()
}

// live runs the home until the context or the daemon ends.
func (h *home) live(ctx context.Context, daemon *lab.Process) error {
	ctx, stop := context.WithCancel(ctx)
	var senders sync.WaitGroup
	defer senders.Wait()
	defer stop()

	// A lab.Router would keep a note of every packet that it gets, and the demo may run for days.
	for _, family := range []wire.Family{wire.IPv4, wire.IPv6} {
		query := wire.Message{Type: wire.Query, Family: family, QueryInterval: queryInterval, MaxResponse: 2 * time.Second, Robustness: 2}
		h.router.InjectEvery(queryInterval, h.router.ControlFrame(query))
	}
	for _, s := range []struct {
		from          *lab.Host
		group         netip.Addr
		packets, size int // in each burst
	}{
		{h.router, news, 7, datagram}, {h.router, sport, 15, datagram}, {h.router, films, 10, datagram},
		{h.camera, door, 4, datagram}, {h.nas, music, 3, 1200},
	} {
		conn := dial(s.from, s.group)
		senders.Go(func() { send(ctx, conn, s.packets, s.size) })
	}

	h.tv.Join(ssdp)
	h.phone.Join(news)
	h.speaker.Join(music)
	h.nas.Join(films)
	h.nas.JoinInclude(door, h.camera.IPv4)
	return h.changeChannels(ctx, daemon)
}

// changeChannels has the television zap, and the phone look at the door now and then.
func (h *home) changeChannels(ctx context.Context, daemon *lab.Process) error {
	// A listener's socket lasts as long as the lab, so each is made once.
	var channels []*lab.Listener
	for _, group := range []netip.Addr{sport, news, films} {
		channel := h.tv.Join(group)
		channel.Leave()
		channels = append(channels, channel)
	}
	doorbell := h.phone.JoinInclude(door)
	for turn := 0; ; turn++ {
		channel, rings := channels[turn%len(channels)], turn%2 == 1
		if channel.Rejoin(); rings {
			doorbell.AddSource(h.camera.IPv4)
		}
		select {
		case <-ctx.Done():
			return nil
		case <-daemon.Done():
			return fmt.Errorf("snoopd exited with status %d: %s", daemon.Wait(), daemon.Output())
		case <-time.After(zapPeriod):
		}
		if channel.Leave(); rings {
			doorbell.Leave()
		}
	}
}

// dial avoids the port of a lab.Listener, which too would keep a note of every packet.
func dial(from *lab.Host, group netip.Addr) (conn *net.UDPConn) {
	source := netip.AddrPortFrom(from.Address(wire.FamilyOf(group)), 0)
	from.Lab.Check(from.Do(func() (err error) {
		conn, err = net.DialUDP("udp", net.UDPAddrFromAddrPort(source), net.UDPAddrFromAddrPort(netip.AddrPortFrom(group, lab.DataPort+2)))
		return err
	}), "send to %v from %s", group, from)
	return conn
}

func send(ctx context.Context, conn *net.UDPConn, packets, size int) {
	defer conn.Close()
	ticker := time.NewTicker(burstPeriod)
	defer ticker.Stop()
	for payload := make([]byte, size); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		for range packets {
			_, _ = conn.Write(payload) // a lost packet only lowers the rate
		}
	}
}
