package test

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// This file is about the ports of virtual machines: tap devices, with offloads.

func (s site) guest(port string) *lab.Host { return s.watch(s.Guest(port)) }

// udpSocket listens to a group with a real socket, which takes only packets with a right checksum.
func (s site) udpSocket(h *lab.Host, group *net.UDPAddr, family wire.Family) (conn *net.UDPConn) {
	s.must(h.Do(func() error {
		device, err := net.InterfaceByName(h.Interface)
		if err == nil {
			conn, err = net.ListenMulticastUDP([...]string{"udp4", "udp6"}[family], device, group)
		}
		return err
	}))
	s.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// sendInSegments leaves it to the last device to cut a message up, unless size is zero.
func sendInSegments(conn *net.UDPConn, to *net.UDPAddr, message []byte, size int) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	controlErr := raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT, size) })
	_, writeErr := conn.WriteTo(message, to)
	return errors.Join(controlErr, err, writeErr)
}

func (s site) expectDatagrams(conn *net.UDPConn, message []byte, what string) {
	s.t.Helper()
	s.must(conn.SetReadDeadline(time.Now().Add(labtest.Scale(labtest.Patience))))
	var got []byte
	for buffer := make([]byte, len(message)); len(got) < len(message); {
		size, err := conn.Read(buffer)
		if err != nil {
			s.t.Fatalf("%s: after %d of %d bytes: %v", what, len(got), len(message), err)
		}
		got = append(got, buffer[:size]...)
	}
	if !bytes.Equal(got, message) {
		s.t.Errorf("%s: the message has changed", what)
	}
}

func TestAGuestsPortWorksForAListenerAndARouter(t *testing.T) {
	s := newSite(t, labtest.Guests)
	s.servesBothRoles(s.guest("tap1"))
}

func TestAGuestGetsOnlyItsSourcesAndNothingMeantForTheKernel(t *testing.T) {
	s := newSite(t, labtest.Guests)
	picky := s.guest("tap1")
	idle := s.guest("tap2").Capture()
	s.start(briskAnswers)
	s.await(s.source, unjoined)
	s.must(s.costs("tap1", 1, 0))
	for _, family := range siteFamilies {
		wanted := lab.Flow{Group: labtest.Group(family, 1), Source: labtest.Source(family, 1)}
		picky.JoinInclude(wanted.Group, wanted.Source)
		s.eventually(func() error { return s.delivers(s.source, wanted, picky) })
		s.must(s.delivers(s.source, lab.Flow{Group: wanted.Group, Source: labtest.Source(family, 2)}))
	}
	s.must(s.costs("tap1", 2, 0), s.costs("tap2", 1, 0))
	for _, frame := range idle.Take() {
		if len(frame) > 1514 {
			t.Errorf("a guest got a padded frame: %x", frame[:64])
		}
	}
}

func TestOffloadedMulticastCrossesBetweenGuestsHostsAndTheBox(t *testing.T) {
	s := newSite(t, labtest.Guests)
	stations := []*lab.Host{s.guest("tap1"), s.guest("tap2"), s.host("lan1"), s.Self()}
	s.StopOffloading("lan1")
	s.start(briskAnswers)
	s.await(s.source, unjoined)
	for _, family := range siteFamilies {
		for _, group := range []netip.Addr{listed[family].Group, labtest.Group(family, 1)} {
			to := &net.UDPAddr{IP: group.AsSlice(), Port: 4000}
			var sockets []*net.UDPConn
			for _, h := range stations {
				sockets = append(sockets, s.udpSocket(h, to, family))
			}
			for _, h := range stations {
				s.eventually(func() error {
					if s.source.Measure(lab.Flow{Group: group}, 1, h)[0] == 0 {
						return errors.New(h.Name + " does not get " + group.String())
					}
					return nil
				})
			}
			for from := range stations {
				// One packet, one that is cut into segments, and one that is cut into fragments.
				for _, c := range []struct{ bytes, segment int }{{100, 0}, {6000, 1200}, {6000, 0}} {
					message := bytes.Repeat([]byte{byte(from), byte(c.segment)}, c.bytes/2)
					s.must(sendInSegments(sockets[from], to, message, c.segment))
					for at, h := range stations {
						if at != from {
							s.expectDatagrams(sockets[at], message, stations[from].Name+" to "+h.Name+" on "+group.String())
						}
					}
				}
			}
		}
	}
}
