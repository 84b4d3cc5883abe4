package box

import (
	"encoding/binary"
	"fmt"
	"testing"
)

func TestGroupsAreReadByDeviceInBothFamilies(t *testing.T) {
	word := func(group ...byte) uint32 { return binary.NativeEndian.Uint32(group) }
	ipv4 := fmt.Sprintf("Idx\tDevice    : Count Querier\tGroup    Users Timer\tReporter\n"+
		"1\tlo        :     1      V3\n\t\t\t\t%08X     1 0:00000000\t\t0\n"+
		"12\ta-very-long-nam:     2      V2\n\t\t\t\t%08X     1 0:00000000\t\t1\n\t\t\t\t%08X     1 0:00000000\t\t0\n",
		word(224, 0, 0, 1), word(239, 9, 0, 5), word(224, 0, 0, 1))
	ipv6 := "12   a-very-long-nam ff150000000000000000000000000018     1 00000004 0\n13 cut\n"

	const want = "map[1:[224.0.0.1] 12:[224.0.0.1 239.9.0.5 ff15::18]]"
	if got := fmt.Sprint(parseGroups(ipv4, ipv6)); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
