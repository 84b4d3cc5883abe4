package wire

import (
	"net/netip"
	"slices"
	"time"
)

// parsePayload reads the message proper, whose type m already holds. Data past
// its end is ignored, as all the RFCs ask.
func (m *Message) parsePayload(b []byte) error {
	if len(b) < controlLen {
		return ErrTruncated
	}
	switch m.Type {
	case Query:
		return m.parseQuery(b)
	case Report, Leave:
		if m.Version == IGMPv3 {
			return m.parseRecords(b)
		}
		return m.parseGroup(b)
	case Advertisement:
		return m.parseAdvertisement(b)
	case Hello:
		return m.parseHello(b)
	default:
		return nil
	}
}

func (m *Message) parseGroup(b []byte) error {
	offset := m.Family.groupOffset()
	if len(b) < offset+m.Family.addrLen() {
		return ErrTruncated
	}
	m.Group = m.Family.addr(b[offset:])
	if !IsGroup(m.Group) {
		return errGroup
	}
	return nil
}

// parseQuery tells the versions apart by length (RFC 9776 section 7.1, RFC 9777 section 8.1).
func (m *Message) parseQuery(b []byte) error {
	f := m.Family
	olderLen := f.groupOffset() + f.addrLen()
	if len(b) < olderLen {
		return ErrTruncated
	}
	tail := b[olderLen:]
	if f == IPv4 && len(tail) == 0 && b[1] == 0 {
		// The group field is ignored (RFC 1112 appendix I).
		m.Version, m.MaxResponse = IGMPv1, igmpV1Response
		return nil
	}
	if group := f.addr(b[f.groupOffset():]); !group.IsUnspecified() {
		m.Group = group
	}

	switch {
	case len(tail) == 0:
		m.Version = IGMPv2
	case len(tail) >= queryTailLen:
		m.Version = IGMPv3
	default:
		return errQueryLength
	}
	m.MaxResponse = m.parseMaxResponse(b)
	if m.Version == IGMPv3 {
		m.Suppress = tail[0]&suppressFlag != 0
		m.Robustness = int(tail[0] & robustnessMask)
		m.QueryInterval = seconds(float8.decode(uint16(tail[1])))
		count := uint16At(tail, 2)
		m.Sources = f.readAddrs(m.Sources, tail[queryTailLen:], count)
		if len(m.Sources) < count {
			return ErrTruncated
		}
	}

	switch {
	case m.Group.IsValid() && !IsGroup(m.Group):
		return errGroup
	case !m.Group.IsValid() && len(m.Sources) > 0:
		return errGeneralSources
	}
	return nil
}

func (m *Message) parseMaxResponse(b []byte) time.Duration {
	value, code, unit := int(b[1]), float8, decisecond
	if m.Family == IPv6 {
		value, code, unit = uint16At(b, 4), float16, time.Millisecond
	}
	if m.Version == IGMPv3 {
		value = code.decode(uint16(value))
	}
	return time.Duration(value) * unit
}

func (m *Message) parseRecords(b []byte) error {
	if len(b) < reportHeaderLen {
		return ErrTruncated
	}
	f := m.Family
	records := uint16At(b, 6)
	b = b[reportHeaderLen:]

	// One array serves all records. With one each, a series of odd reports
	// could make m hold far more memory than any single report needs.
	m.Sources = slices.Grow(m.Sources, max(len(b)-records*RecordSize(f, 0), 0)/f.addrLen())
	all := m.Sources
	for range records {
		if len(b) < RecordSize(f, 0) {
			return ErrTruncated
		}
		record := Record{Type: RecordType(b[0]), Group: f.addr(b[recordHeaderLen:])}
		auxiliaryLen, count := int(b[1])*4, uint16At(b, 2)
		first := len(all)
		if all = f.readAddrs(all, b[RecordSize(f, 0):], count); len(all) > first {
			record.Sources = slices.Clip(all[first:])
		}
		m.Records = append(m.Records, record)

		size := RecordSize(f, count) + auxiliaryLen
		if len(b) < size {
			return ErrTruncated
		}
		b = b[size:]
	}
	return nil
}

// readAddrs appends count addresses from b to list, or as many as b holds.
func (f Family) readAddrs(list []netip.Addr, b []byte, count int) []netip.Addr {
	size := f.addrLen()
	for i := range min(count, len(b)/size) {
		list = append(list, f.addr(b[i*size:]))
	}
	return list
}

func (m *Message) parseAdvertisement(b []byte) error {
	m.AdvertisementInterval = seconds(int(b[1]))
	if len(b) < advertisementLen {
		return ErrTruncated
	}
	m.QueryInterval = seconds(uint16At(b, 4))
	m.Robustness = uint16At(b, 6)
	return nil
}

// parseHello finds the Holdtime among the options (RFC 7761 section 4.9.2).
func (m *Message) parseHello(b []byte) error {
	const optionHeaderLen = 4
	m.Holdtime = defaultHoldtime
	for b = b[controlLen:]; len(b) >= optionHeaderLen; {
		option, size := uint16At(b, 0), uint16At(b, 2)
		b = b[optionHeaderLen:]
		switch {
		case size > len(b):
			return ErrTruncated
		case option != pimOptionHoldtime:
		case size != 2:
			return errHoldtime
		case uint16At(b, 0) == pimHoldForever:
			m.Holdtime = Forever
		default:
			m.Holdtime = seconds(uint16At(b, 0))
		}
		b = b[size:]
	}
	return nil
}
