package names

import (
	"encoding/hex"
	"net/netip"
	"strconv"
	"strings"
)

// macAddress is zero where none is known.
type macAddress [6]byte

func (m macAddress) isZero() bool { return m == macAddress{} }

// parseMAC takes colons or dashes, with or without leading zeros, or twelve bare digits.
func parseMAC(text string) macAddress {
	var mac macAddress
	if len(text) == 12 {
		if _, err := hex.Decode(mac[:], []byte(text)); err == nil {
			return mac
		}
	}
	text = strings.ReplaceAll(text, "-", ":")
	for i := range mac {
		part, rest, more := strings.Cut(text, ":")
		n, err := strconv.ParseUint(part, 16, 8)
		if err != nil || more != (i < len(mac)-1) {
			return macAddress{}
		}
		mac[i], text = byte(n), rest
	}
	return mac
}

// macInAddress undoes the modified EUI-64 of RFC 4291, appendix A.
func macInAddress(ip netip.Addr) macAddress {
	b := ip.As16()
	if !ip.Is6() || b[11] != 0xff || b[12] != 0xfe {
		return macAddress{}
	}
	return macAddress{b[8] ^ 2, b[9], b[10], b[13], b[14], b[15]}
}

// macInDUID reads a DUID-LLT or DUID-LL of Ethernet (RFC 8415, section 11).
func macInDUID(duid string) macAddress {
	duid = strings.ReplaceAll(duid, ":", "")
	if len(duid) == 28 && duid[:8] == "00010001" || len(duid) == 20 && duid[:8] == "00030001" {
		return parseMAC(duid[len(duid)-12:])
	}
	return macAddress{}
}
