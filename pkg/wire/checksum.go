package wire

import "encoding/binary"

// sum adds b up as big-endian words, for the Internet checksum (RFC 1071).
func sum(b []byte) uint64 {
	var s uint64
	for ; len(b) >= 4; b = b[4:] {
		s += uint64(binary.BigEndian.Uint32(b))
	}
	for i, octet := range b {
		s += uint64(octet) << (24 - 8*i)
	}
	return s
}

// checksum folds a sum. Data that includes its right checksum gives zero.
func checksum(s uint64) uint16 {
	for s > 0xffff {
		s = s>>16 + s&0xffff
	}
	return ^uint16(s)
}

// payloadChecksum returns the checksum of the payload of the packet with that
// IP header. In IPv6 it covers a pseudo-header too (RFC 8200 section 8.1).
func payloadChecksum(f Family, header []byte, protocol uint8, payload []byte) uint16 {
	s := sum(payload)
	if f == IPv6 {
		s += sum(header[8:ipv6Len]) + uint64(len(payload)) + uint64(protocol)
	}
	return checksum(s)
}
