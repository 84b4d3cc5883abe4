package bpf

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/wire"
)

type postOffice struct {
	*network
	room   ports.Mailroom
	reader *ports.Reader
}

func newPostOffice(t *testing.T) *postOffice {
	n := newNetwork(t)
	for _, h := range []*lab.Host{n.source, n.a, n.b, n.box} {
		h.DisableIPv6(h.Interface) // its own reports would be in the mail
	}
	labtest.StayIn(t, n.Namespace)
	n.Lab.Settle()
	return &postOffice{network: n, reader: ports.NewReader()}
}

func (o *postOffice) open(h *lab.Host) *ports.Socket {
	socket, mailbox, err := o.room.Listen(o.Index(h.Name))
	must(o.t, err)
	o.t.Cleanup(func() { must(o.t, socket.Close()) })
	o.configure(h, PortConfig{Mailbox: mailbox})
	return socket
}

func (o *postOffice) read(socket *ports.Socket) (all []ports.Frame) {
	o.Lab.Settle()
	for {
		frames, err := o.reader.Read(socket)
		if must(o.t, err); len(frames) == 0 {
			return all
		}
		for _, f := range frames {
			all = append(all, ports.Frame{Data: slices.Clone(f.Data), Tag: f.Tag})
		}
	}
}

func (o *postOffice) expectMail(socket *ports.Socket, want ...[]byte) {
	o.t.Helper()
	if got := o.read(socket); !slices.EqualFunc(got, want, func(f ports.Frame, data []byte) bool { return bytes.Equal(f.Data, data) }) {
		o.t.Errorf("device %d has the mail %x, want %x", socket.Index(), got, want)
	}
}

func everyControlFrame(t *testing.T) (frames [][]byte) {
	for _, family := range []wire.Family{wire.IPv4, wire.IPv6} {
		messages := controlMessages(family)
		for _, name := range slices.Sorted(maps.Keys(messages)) {
			frames = append(frames, build(t, messages[name]))
		}
	}
	return frames
}

func TestAMailboxGetsWhatATapDoes(t *testing.T) {
	for name, loopback := range map[string]bool{"by the loopback device": true, "by the bridge": false} {
		t.Run(name, func(t *testing.T) {
			o := newPostOffice(t)
			o.SetUp("lo", loopback)
			mail := o.open(o.a)
			tap, err := ports.Listen(o.Index(o.a.Name))
			must(t, err)
			defer tap.Close()

			valid, random := everyControlFrame(t), rand.New(rand.NewPCG(1, 2))
			for _, frame := range valid {
				o.a.Inject(frame)
				o.a.Inject(sentTo(o.b.MAC, frame))
				o.a.Inject(lab.Tag(frame, lab.Dot1Q, 5<<13|20))
				o.a.Inject(lab.Tag(frame, lab.Dot1AD, 4094))
			}
			want := o.read(tap)
			if diff := cmp.Diff(want, o.read(mail)); diff != "" || len(want) != 4*len(valid) {
				t.Errorf("of %d valid frames the tap has %d, and the mail differs:\n%s", 4*len(valid), len(want), diff)
			}

			for range 300 {
				if frame := generate(random, valid); frame[0]&1 != 0 {
					o.a.Inject(frame)
				}
			}
			// A filter that looks past the end of a short frame finds the label, so the mail may have more.
			want, got := o.read(tap), o.read(mail)
			for _, frame := range want {
				var m wire.Message
				if m.Parse(frame.Data) == nil && !slices.ContainsFunc(got, func(f ports.Frame) bool { return bytes.Equal(f.Data, frame.Data) }) {
					t.Errorf("the mail lacks %x", frame.Data)
				}
			}
		})
	}
}

func TestPostingLeavesAFrameAsItWas(t *testing.T) {
	r := newRig(t)
	must(t, r.SetPort(testPort, PortConfig{Bridge: testBridge, Mailbox: 1, Transparent: true}))
	for _, frame := range everyControlFrame(t) {
		r.onIngress("a control frame", frame, passed)
		r.onIngress("a unicast one", sentTo(senderMAC, frame), passed)
	}
}

func TestAFrameThatCannotBePostedIsHiddenAndCountsAsLost(t *testing.T) {
	o := newPostOffice(t)
	for _, h := range []*lab.Host{o.a, o.b} {
		must(t, o.Netlink.LinkSetMTU(o.Link(h.Name), 30000), h.Netlink.LinkSetMTU(h.Link(h.Interface), 30000))
	}
	mail, report := o.open(o.a), build(t, controlMessages(wire.IPv4)["report"])
	o.a.Inject(slices.Concat(report, make([]byte, 20000)))
	o.a.Inject(report)
	o.a.Inject(report)
	o.expectMail(mail, report, report)
	missed := mail.HasMissed()
	if lost, err := mail.Drops(); !missed || lost != 1 || err != nil {
		t.Errorf("%d frames count as lost (at once: %v): %v", lost, missed, err)
	}
	o.expect("reports that crossed the bridge", o.heard(groupOf(wire.IPv4, 1), o.b), 0)
}

func TestMailboxesKeepTheirPlacesAsOthersComeAndGo(t *testing.T) {
	o := newPostOffice(t)
	hosts, sockets := []*lab.Host{o.source, o.a, o.b, o.box}, map[*lab.Host]*ports.Socket{}
	random, report := rand.New(rand.NewPCG(3, 4)), build(t, controlMessages(wire.IPv4)["report"])
	for range 24 {
		if h := pick(random, hosts...); sockets[h] == nil {
			sockets[h] = o.open(h)
		} else {
			h.Inject(report) // which the next holder must not get
			o.Lab.Settle()
			must(t, sockets[h].Close())
			delete(sockets, h)
			o.configure(h, PortConfig{})
		}
		for h, socket := range sockets {
			own := slices.Concat(report[:6], h.MAC[:], report[12:])
			h.Inject(own)
			o.expectMail(socket, own)
		}
	}
}

func TestMailIsPostedWhileTheDaemonLivesAndCannotBeForged(t *testing.T) {
	o := newPostOffice(t)
	mail, report := o.open(o.a), build(t, controlMessages(wire.IPv4)["report"])
	label := []byte{0, 0, 0, byte(o.Index(o.a.Name)), 7: 0, 0x08, 0x00, 14: 0x88, 0xb5}
	o.b.Inject(slices.Concat(report[:12], []byte{0x88, 0xb5}, report[14:], label))
	o.expectMail(mail)

	must(t, o.Own(time.Hour), o.Renew(-time.Second))
	o.a.Inject(report)
	o.expectMail(mail, report)
	must(t, o.Release())
	o.a.Inject(report)
	o.expectMail(mail)
}
