package wire

// MaxSources returns how many sources fit in one query on a link with the
// given MTU. It is at least one, so that splitting a list always ends.
func MaxSources(f Family, mtu int) int {
	fixed := f.groupOffset() + f.addrLen() + queryTailLen
	return max((payloadSpace(f, mtu)-fixed)/f.addrLen(), 1)
}

// ReportSpace returns how many bytes of records fit in one report on a link
// with the given MTU. There is always room for a record with one source.
func ReportSpace(f Family, mtu int) int {
	return max(payloadSpace(f, mtu)-reportHeaderLen, RecordSize(f, 1))
}

// RecordSize returns the size in bytes of a record with so many sources.
func RecordSize(f Family, sources int) int {
	return recordHeaderLen + (1+sources)*f.addrLen()
}

// payloadSpace is what the IP header and a Router Alert leave of a packet.
func payloadSpace(f Family, mtu int) int {
	mtu = min(max(mtu, 0), maxPacketLen)
	if f == IPv4 {
		return mtu - ipv4Len - len(ipv4RouterAlert)
	}
	return mtu - ipv6Len - hopByHopLen
}
