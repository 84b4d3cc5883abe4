package bpf

import "github.com/snoopd/snoopd/pkg/wire"

// Chip describes a port of a switch chip, or the bridge device above one.
type Chip struct {
	// On keeps the bridge from learning from the device's reports, with or without the lease.
	On bool
	// Crosses, by wire.Family, leaves it to the bridge to pass the port's
	// control frames to the chip's other ports, unless the chip has done so.
	Crosses [2]bool
	// Watched has the port gather ChipSigns, until the next SetPort.
	Watched bool
}

// ChipSigns are what a switch chip has been seen to do.
type ChipSigns struct {
	// Traps tells, by wire.Family, that it has sent a report to the box alone.
	Traps [2]bool
	// Copies tells that the bridge sends each of its ports a copy of its own, which a Rule can therefore drop.
	Copies bool
	// Forwards tells that it has forwarded a stream by itself, and LeavesFlooding that the bridge had to.
	Forwards, LeavesFlooding bool
}

func (c Chip) flags() (flags uint8) {
	set := func(flag tcChipFlag, on bool) {
		if on && c.On {
			flags |= uint8(flag)
		}
	}
	set(tcChipFlagCHIP_ON, true)
	set(tcChipFlagCHIP_CROSSES_IPV4, c.Crosses[wire.IPv4])
	set(tcChipFlagCHIP_CROSSES_IPV6, c.Crosses[wire.IPv6])
	set(tcChipFlagCHIP_WATCHED, c.Watched)
	return flags
}

// ChipSigns returns what a watched port has seen.
func (p *Programs) ChipSigns(ifindex int) (ChipSigns, error) {
	var value tcPort
	err := p.maps.Ports.Lookup(new(uint32(ifindex)), &value)
	has := func(flag tcChipFlag) bool { return value.Chip&uint8(flag) != 0 }
	return ChipSigns{
		Traps: [...]bool{has(tcChipFlagCHIP_TRAPS_IPV4), has(tcChipFlagCHIP_TRAPS_IPV6)}, Copies: has(tcChipFlagCHIP_COPIES),
		Forwards: value.DataCame && !value.DataCrossed, LeavesFlooding: value.DataCrossed,
	}, describe(err, "read the switch chip's signs on", ifindex)
}
