package snoop

import "github.com/snoopd/snoopd/pkg/wire"

// This file plays a host's part in ARP and neighbour discovery.

func isNeighborProbe(frame []byte) bool {
	arp := frame[12] == 0x08 && frame[13] == 0x06
	return arp || frame[12] == 0x86 && frame[20] == 58 && frame[54] == 135
}

// neighborReply has only the fields that the engine looks at.
func neighborReply(family wire.Family, from wire.MAC) []byte {
	frame := make([]byte, 78)
	copy(frame[6:], from[:])
	if family == wire.IPv4 {
		copy(frame[12:], []byte{0x08, 0x06, 0, 1, 0x08, 0, 6, 4, 0, 2})
		return frame[:42]
	}
	copy(frame[12:], []byte{0x86, 0xdd, 0x60, 0, 0, 0, 0, 24, 58, 255})
	copy(frame[38:], anonymous[wire.IPv6].AsSlice())
	frame[54] = 136
	return frame
}
