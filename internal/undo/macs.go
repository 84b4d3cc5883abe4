package undo

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"strconv"
	"strings"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/pkg/wire"
)

// The file BRIDGE.macs lists snoopd's entries for MAC addresses, which never expire. After a
// header it has a line "PORT VLAN MAC" for each. It exists only while there are any.

func macsFile(bridge string) string { return bridge + ".macs" }
func macsHeader(index int) string   { return fmt.Sprintf("snoopd macs %d %d\n", Version, index) }

// ReadMACs returns the list of the bridge with this index. It skips what it does not understand.
func ReadMACs(files Files, bridge string, index int) (map[bpf.MACKey]bool, error) {
	data, err := ReadFile(files, macsFile(bridge))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	own := map[bpf.MACKey]bool{}
	text, ours := strings.CutPrefix(string(data), macsHeader(index))
	for line := range strings.Lines(text) {
		fields := strings.Fields(line)
		if !ours || len(fields) != 3 {
			continue
		}
		port, portErr := strconv.Atoi(fields[0])
		vlan, vlanErr := strconv.ParseUint(fields[1], 10, 12)
		if mac, _ := net.ParseMAC(fields[2]); portErr == nil && vlanErr == nil && len(mac) == len(wire.MAC{}) {
			own[bpf.MACKey{Port: port, VLAN: uint16(vlan), MAC: wire.MAC(mac)}] = true
		}
	}
	return own, nil
}

// WriteMACs replaces the list.
func WriteMACs(files Files, bridge string, index int, own map[bpf.MACKey]bool) error {
	if len(own) == 0 {
		return files.Remove(macsFile(bridge))
	}
	text := []byte(macsHeader(index))
	for key := range own {
		text = fmt.Appendf(text, "%d %d %s\n", key.Port, key.VLAN, key.MAC)
	}
	return files.Replace(macsFile(bridge), text)
}
