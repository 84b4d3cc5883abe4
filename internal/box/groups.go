package box

import (
	"encoding/binary"
	"encoding/hex"
	"net/netip"
	"strconv"
	"strings"

	"github.com/snoopd/snoopd/internal/sorted"
)

func parseGroups(ipv4, ipv6 string) map[int][]netip.Addr {
	groups := map[int][]netip.Addr{}
	// A line with a device's index is followed by an indented one for each group.
	var device int
	for line := range strings.Lines(ipv4) {
		first, _, _ := strings.Cut(strings.TrimSpace(strings.ReplaceAll(line, "\t", " ")), " ")
		if line[0] != '\t' {
			device, _ = strconv.Atoi(first)
		} else if word, err := strconv.ParseUint(first, 16, 32); err == nil {
			groups[device] = append(groups[device], netip.AddrFrom4([4]byte(binary.NativeEndian.AppendUint32(nil, uint32(word)))))
		}
	}
	for line := range strings.Lines(ipv6) {
		if fields := strings.Fields(line); len(fields) > 2 {
			device, _ = strconv.Atoi(fields[0])
			if raw, _ := hex.DecodeString(fields[2]); len(raw) == 16 {
				groups[device] = append(groups[device], netip.AddrFrom16([16]byte(raw)))
			}
		}
	}
	for _, joined := range groups {
		sorted.Addresses(joined)
	}
	return groups
}
