package report

import "encoding/binary"

// The numbers of pcapng that a report uses.
const (
	blockSection   = 0x0a0d0d0a
	blockInterface = 1
	blockPacket    = 6
	byteOrderMagic = 0x1a2b3c4d
	linkEthernet   = 1

	optionName        = 2 // of an interface
	optionDescription = 3
	optionFlags       = 2 // of a packet
	inbound, outbound = 1, 2
)

// BridgeLabel begins the description of an interface in the capture. Its bridge's name follows.
const BridgeLabel = "snoopd bridge "

// capture returns a pcapng file with an interface for each port.
func capture(frames []Frame) []byte {
	const version, unknown = 1 << 16, 0xffffffff
	file := appendBlock(nil, blockSection, appendWords(nil, byteOrderMagic, version, unknown, unknown))
	interfaces := map[string]int{}
	for i := range frames {
		f := &frames[i]
		key := f.Bridge + "/" + f.Port
		if _, known := interfaces[key]; !known {
			interfaces[key] = len(interfaces)
			body := appendOption(appendWords(nil, linkEthernet<<16, 0), optionName, []byte(f.Port))
			body = appendOption(body, optionDescription, []byte(BridgeLabel+f.Bridge))
			file = appendBlock(file, blockInterface, appendWords(body, 0))
		}
		data, direction := f.tagged(), uint32(inbound)
		if f.Sent {
			direction = outbound
		}
		micros, size := uint64(f.Time.UnixMicro()), uint32(len(data))
		body := appendWords(nil, uint32(interfaces[key]), uint32(micros>>32), uint32(micros), size, size)
		body = appendOption(appendPadded(body, data), optionFlags, appendWords(nil, direction))
		file = appendBlock(file, blockPacket, appendWords(body, 0))
	}
	return file
}

func (f *Frame) tagged() []byte {
	const addresses, priorityShift = 12, 13
	if f.Tag.Protocol == 0 || len(f.Data) < addresses {
		return f.Data
	}
	tag := uint32(f.Tag.Protocol)<<16 | uint32(f.Tag.Priority)<<priorityShift | uint32(f.Tag.VLAN)
	return append(appendWords(f.Data[:addresses:addresses], tag), f.Data[addresses:]...)
}

func appendWords(b []byte, words ...uint32) []byte {
	for _, word := range words {
		b = binary.BigEndian.AppendUint32(b, word)
	}
	return b
}

func appendPadded(b, data []byte) []byte {
	return append(append(b, data...), make([]byte, -len(data)&3)...)
}

func appendOption(b []byte, code uint32, value []byte) []byte {
	return appendPadded(appendWords(b, code<<16|uint32(len(value))), value)
}

func appendBlock(b []byte, kind uint32, body []byte) []byte {
	size := uint32(len(body)) + 12
	return appendWords(append(appendWords(b, kind, size), body...), size)
}
