package wire

import (
	"net"
	"strconv"
)

// String returns "IPv4" or "IPv6".
func (f Family) String() string {
	return name([]string{IPv4: "IPv4", IPv6: "IPv6"}, uint8(f), "family")
}

// String returns the address in the form 01:00:5e:00:00:01.
func (m MAC) String() string {
	return net.HardwareAddr(m[:]).String()
}

var typeNames = []string{
	Query:         "query",
	Report:        "report",
	Leave:         "leave",
	Advertisement: "advertisement",
	Solicitation:  "solicitation",
	Termination:   "termination",
	Hello:         "hello",
	DVMRPProbe:    "dvmrp_probe",
}

// String returns the type's name in lower case, such as "query".
func (t Type) String() string {
	return name(typeNames, uint8(t), "type")
}

var recordTypeNames = []string{
	ModeIsInclude:   "IS_IN",
	ModeIsExclude:   "IS_EX",
	ChangeToInclude: "TO_IN",
	ChangeToExclude: "TO_EX",
	AllowNewSources: "ALLOW",
	BlockOldSources: "BLOCK",
}

// String returns the name that the RFCs' tables use, such as "TO_EX".
func (t RecordType) String() string {
	return name(recordTypeNames, uint8(t), "record")
}

var (
	igmpNames = []string{IGMPv1: "IGMPv1", IGMPv2: "IGMPv2", IGMPv3: "IGMPv3"}
	mldNames  = []string{MLDv1: "MLDv1", MLDv2: "MLDv2"}
)

// Name returns what the version is called in a family, such as "IGMPv3" or "MLDv1".
func (v Version) Name(f Family) string {
	if f == IPv4 {
		return name(igmpNames, uint8(v), "version")
	}
	return name(mldNames, uint8(v), "version")
}

func name(names []string, value uint8, unknown string) string {
	if int(value) < len(names) && names[value] != "" {
		return names[value]
	}
	return unknown + "(" + strconv.Itoa(int(value)) + ")"
}
