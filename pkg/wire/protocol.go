package wire

// Header and fixed message sizes, in bytes.
const (
	ethernetLen = 14
	ipv4Len     = 20
	ipv6Len     = 40
	// controlLen covers the type, code and checksum that start every message.
	controlLen       = 4
	advertisementLen = 8
	// queryTailLen covers the flags, QQIC and number of sources of the newest queries.
	queryTailLen    = 4
	reportHeaderLen = 8
	recordHeaderLen = 4
	maxPacketLen    = 0xffff
)

const (
	etherTypeIPv4 = 0x0800
	etherTypeIPv6 = 0x86dd
)

const ecnMask = 0x03

// IP protocol numbers.
const (
	protoHopByHop    = 0
	protoIGMP        = 2
	protoRouting     = 43
	protoAuth        = 51
	protoICMPv6      = 58
	protoDestination = 60
	protoPIM         = 103
)

// IPv4 options and IPv6 hop-by-hop options.
const (
	ipv4OptionEnd         = 0
	ipv4OptionNop         = 1
	ipv4OptionRouterAlert = 148
	ipv6OptionPad1        = 0
	ipv6OptionPadN        = 1
	ipv6OptionRouterAlert = 5
)

const (
	igmpDVMRP         = 0x13
	dvmrpCodeProbe    = 1
	pimV2Hello        = 0x20
	pimOptionHoldtime = 1
	pimHoldForever    = 0xffff
)

// The S flag and the QRV field of a query, which share a byte.
const (
	suppressFlag   = 0x08
	robustnessMask = 0x07
)

// kind is what the protocol number and the first byte of a message say about it.
type kind struct {
	protocol, code uint8
	typ            Type
	version        Version // zero for a Query, whose length tells
}

var kinds = [...][]kind{
	IPv4: {
		{protoIGMP, 0x22, Report, IGMPv3},
		{protoIGMP, 0x16, Report, IGMPv2},
		{protoIGMP, 0x12, Report, IGMPv1},
		{protoIGMP, 0x11, Query, 0},
		{protoIGMP, 0x17, Leave, IGMPv2},
		{protoIGMP, 0x30, Advertisement, 0},
		{protoIGMP, 0x31, Solicitation, 0},
		{protoIGMP, 0x32, Termination, 0},
		{protoIGMP, igmpDVMRP, DVMRPProbe, 0},
		{protoPIM, pimV2Hello, Hello, 0},
	},
	IPv6: {
		{protoICMPv6, 143, Report, MLDv2},
		{protoICMPv6, 131, Report, MLDv1},
		{protoICMPv6, 130, Query, 0},
		{protoICMPv6, 132, Leave, MLDv1},
		{protoICMPv6, 151, Advertisement, 0},
		{protoICMPv6, 152, Solicitation, 0},
		{protoICMPv6, 153, Termination, 0},
		{protoPIM, pimV2Hello, Hello, 0},
	},
}

// classify finds the kind of the payload of an IP packet.
func classify(f Family, protocol uint8, payload []byte) (kind, bool) {
	if len(payload) == 0 {
		return kind{}, false
	}
	for _, k := range kinds[f] {
		if k.protocol == protocol && k.code == payload[0] {
			return k, k.typ != DVMRPProbe || len(payload) > 1 && payload[1] == dvmrpCodeProbe
		}
	}
	return kind{}, false
}

// kindOf is the inverse of classify.
func kindOf(f Family, t Type, v Version) (kind, bool) {
	for _, k := range kinds[f] {
		if k.typ == t && (t != Report || k.version == v) {
			return k, true
		}
	}
	return kind{}, false
}

// groupOffset is where the group lies in a query, a leave or an older report.
func (f Family) groupOffset() int {
	if f == IPv4 {
		return 4
	}
	return 8
}
