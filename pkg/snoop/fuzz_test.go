package snoop

import (
	"encoding/binary"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/snoopd/snoopd/pkg/wire"
)

// FuzzReceive feeds two frames in turn to ports of every kind. The rig checks
// each answer, and that nothing is left afterwards.
func FuzzReceive(f *testing.F) {
	for _, family := range families {
		p := newPlayer(f, family, 0)
		seed := func(text string) []byte { return p.frame(p.message("r1", strings.Fields(text))) }
		for i, text := range []string{
			"TO_IN G; BLOCK H a; UNKNOWN K", "report G", "leave G", "general qrv=1 qqi=4s", "general v2 label=standin",
			"query G a b", "advertisement 4s", "termination", "solicitation", "hello 9s",
		} {
			f.Add(seed("TO_EX G a; ALLOW H a b; TO_EX K"), seed(text), uint16(i*0x1357))
		}
	}
	f.Fuzz(func(t *testing.T, first, second []byte, plan uint16) {
		p := newPlayer(t, wire.IPv4, 0)
		p.script("watch", "port p0", "port p1 unicast deny=K", "port p2 fast_leave max=2 static=H", "port p3 router=always",
			"config reports="+[]string{"forward", "proxy"}[plan&1], "start", "wait 3s")
		for i := range 6 {
			data := withChecksums([][]byte{first, second}[i%2])
			p.Receive(p.clock, Frame{Port: []PortID{1, 2, 3, boxPort}[plan>>(1+2*i)&3], Data: data})
			p.wait(time.Duration(plan>>13) * 400 * time.Millisecond)
		}
		p.expectEmptyWithoutPorts()
	})
}

// withChecksums mends a frame that has the usual headers, so that mutations reach the engine.
func withChecksums(frame []byte) []byte {
	const ip, igmp, icmp = 14, 14 + 24, 14 + 48
	frame = slices.Clone(frame)
	mend := func(at int, sum uint32, covered ...[]byte) {
		frame[at], frame[at+1] = 0, 0
		for i, b := range slices.Concat(covered...) {
			sum += uint32(b) << (8 * (1 - i%2))
		}
		for sum > 0xffff {
			sum = sum>>16 + sum&0xffff
		}
		binary.BigEndian.PutUint16(frame[at:], ^uint16(sum))
	}
	switch {
	case len(frame) >= igmp+4 && frame[ip] == 0x46:
		binary.BigEndian.PutUint16(frame[ip+2:], uint16(len(frame)-ip))
		mend(ip+10, 0, frame[ip:igmp])
		mend(igmp+2, 0, frame[igmp:])
	case len(frame) >= icmp+4 && frame[ip]>>4 == 6:
		binary.BigEndian.PutUint16(frame[ip+4:], uint16(len(frame)-ip-40))
		mend(icmp+2, uint32(frame[ip+40])+uint32(len(frame)-icmp), frame[ip+8:ip+40], frame[icmp:])
	}
	return frame
}
