package wire

import (
	"cmp"
	"encoding/binary"
	"math"
	"time"
)

// appendPayload appends the message proper, with a zero checksum.
func (m *Message) appendPayload(b []byte, code uint8) []byte {
	b = append(b, code)
	switch m.Type {
	case Query:
		return m.appendQuery(b)
	case Report, Leave:
		if m.Type == Report && m.Version == IGMPv3 {
			return m.appendRecords(b)
		}
		return m.appendGroup(b, 0)
	case Advertisement:
		b = append(b, byte(secondsUp(m.AdvertisementInterval, math.MaxUint8)), 0, 0)
		b = appendUint16(b, secondsUp(m.QueryInterval, math.MaxUint16))
		return appendUint16(b, min(max(m.Robustness, 0), math.MaxUint16))
	case Hello:
		holdtime := secondsUp(m.Holdtime, pimHoldForever-1)
		if m.Holdtime == Forever {
			holdtime = pimHoldForever
		}
		b = append(b, 0, 0, 0, 0, pimOptionHoldtime, 0, 2)
		return appendUint16(b, holdtime)
	case DVMRPProbe:
		// Version 3.255 with its usual capabilities, generation ID 0 and no neighbours.
		return append(b, dvmrpCodeProbe, 0, 0, 0, 0x0e, 0xff, 3, 0, 0, 0, 0)
	default:
		// RFC 4286 gives a Solicitation and a Termination 4 bytes, but SMCRoute
		// ignores what is shorter than an IGMP message.
		return append(b, 0, 0, 0, 0, 0, 0, 0)
	}
}

// appendGroup appends what follows the type in an older message, which is also
// how the newest queries begin.
func (m *Message) appendGroup(b []byte, responseCode uint16) []byte {
	if m.Family == IPv4 {
		b = append(b, byte(responseCode), 0, 0)
	} else {
		b = append(b, 0, 0, 0, byte(responseCode>>8), byte(responseCode), 0, 0)
	}
	return appendAddrs(b, m.Group)
}

func (m *Message) appendQuery(b []byte) []byte {
	b = m.appendGroup(b, m.responseCode())
	if m.Version < IGMPv3 {
		return b
	}
	var flags byte
	if m.Robustness > 0 && m.Robustness <= robustnessMask {
		flags = byte(m.Robustness)
	}
	if m.Suppress {
		flags |= suppressFlag
	}
	b = append(b, flags, byte(float8.ceil(secondsUp(m.QueryInterval, float8.largest()))))
	b = appendUint16(b, len(m.Sources))
	return appendAddrs(b, m.Sources...)
}

func (m *Message) responseCode() uint16 {
	switch {
	case m.Version == IGMPv1:
		return 0
	case m.Family == IPv4 && m.Version == IGMPv2:
		// Zero would make it an IGMPv1 query.
		return uint16(cmp.Or(unitsDown(m.MaxResponse, decisecond, math.MaxUint8), 1))
	case m.Family == IPv4:
		return float8.floor(unitsDown(m.MaxResponse, decisecond, float8.largest()))
	case m.Version == MLDv1:
		return uint16(unitsDown(m.MaxResponse, time.Millisecond, math.MaxUint16))
	default:
		return float16.floor(unitsDown(m.MaxResponse, time.Millisecond, float16.largest()))
	}
}

func (m *Message) appendRecords(b []byte) []byte {
	b = append(b, 0, 0, 0, 0, 0)
	b = appendUint16(b, len(m.Records))
	for _, r := range m.Records {
		b = append(b, byte(r.Type), 0)
		b = appendUint16(b, len(r.Sources))
		b = appendAddrs(b, r.Group)
		b = appendAddrs(b, r.Sources...)
	}
	return b
}

func appendUint16(b []byte, n int) []byte {
	return binary.BigEndian.AppendUint16(b, uint16(n))
}
