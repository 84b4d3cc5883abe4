package ports

import (
	"math"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

const (
	// wholePacket is the verdict that accepts a packet without cutting it.
	wholePacket = math.MaxInt32

	etherTypeOffset = 12
	ethernetHeader  = 14
	ipv6Header      = 40

	maxExtensionHeaders = 4
)

// Filter returns the socket filter of Listen. It accepts IGMP, MLD, MRD and PIM
// Hellos to any MAC address, behind up to four IPv6 hop-by-hop, destination
// options or routing headers, and the replies to snoopd's liveness probes: ARP
// replies to 0.0.0.0 and Neighbor Advertisements to fe80::ffff:ffff:ffff:ffff. It rejects fragments and everything else. The
// kernel has taken off the outer VLAN tag by the time that it runs.
func Filter() []bpf.Instruction {
	return append([]bpf.Instruction{bpf.LoadAbsolute{Off: etherTypeOffset, Size: 2}}, filterByType()...)
}

// filterByType begins with the frame's type in A.
func filterByType() []bpf.Instruction {
	const (
		moreFragmentsOrOffset           = 0x3fff
		pimHello                        = 0x20 // version 2, type 0
		mldQuery, mldDone               = 130, 132
		mldv2Report                     = 143
		mrdFirst, mrdLast               = 151, 153
		arpReply, neighborAdvertisement = 2, 136
	)
	var p program
	p.jump(bpf.JumpEqual, unix.ETH_P_IP, next, ipv6)

	p.add(bpf.LoadAbsolute{Off: ethernetHeader + 9, Size: 1})
	p.jump(bpf.JumpEqual, unix.IPPROTO_IGMP, ipv4Control, next)
	p.jump(bpf.JumpEqual, unix.IPPROTO_PIM, next, reject)
	p.add(bpf.LoadMemShift{Off: ethernetHeader}, bpf.LoadIndirect{Off: ethernetHeader, Size: 1})
	p.jump(bpf.JumpEqual, pimHello, next, reject)
	p.place(ipv4Control)
	p.add(bpf.LoadAbsolute{Off: ethernetHeader + 6, Size: 2})
	p.jump(bpf.JumpBitsSet, moreFragmentsOrOffset, reject, accept)

	// From here A is the type of the next header, and X its offset.
	p.place(ipv6)
	p.jump(bpf.JumpEqual, unix.ETH_P_IPV6, next, arp)
	p.add(bpf.LoadAbsolute{Off: ethernetHeader + 6, Size: 1})
	p.jump(bpf.JumpEqual, unix.IPPROTO_TCP, reject, next)
	p.jump(bpf.JumpEqual, unix.IPPROTO_UDP, reject, next)
	p.add(bpf.LoadConstant{Dst: bpf.RegX, Val: ethernetHeader + ipv6Header})
	for range maxExtensionHeaders {
		p.jump(bpf.JumpEqual, unix.IPPROTO_HOPOPTS, extension, next)
		p.jump(bpf.JumpEqual, unix.IPPROTO_DSTOPTS, extension, next)
		p.jump(bpf.JumpEqual, unix.IPPROTO_ROUTING, extension, upperLayer)
		p.place(extension)
		p.add(
			bpf.LoadIndirect{Off: 0, Size: 1},
			bpf.StoreScratch{Src: bpf.RegA},
			bpf.LoadIndirect{Off: 1, Size: 1},
			bpf.ALUOpConstant{Op: bpf.ALUOpAdd, Val: 1},
			bpf.ALUOpConstant{Op: bpf.ALUOpShiftLeft, Val: 3},
			bpf.ALUOpX{Op: bpf.ALUOpAdd},
			bpf.TAX{},
			bpf.LoadScratch{Dst: bpf.RegA},
		)
	}
	p.place(upperLayer)
	p.jump(bpf.JumpEqual, unix.IPPROTO_ICMPV6, icmpv6, next)
	p.jump(bpf.JumpEqual, unix.IPPROTO_PIM, next, reject)
	p.add(bpf.LoadIndirect{Size: 1})
	p.jump(bpf.JumpEqual, pimHello, accept, reject)

	p.place(icmpv6)
	p.add(bpf.LoadIndirect{Size: 1})
	p.jump(bpf.JumpEqual, mldv2Report, accept, next)
	p.jump(bpf.JumpEqual, neighborAdvertisement, advertisement, next)
	p.jump(bpf.JumpGreaterOrEqual, mldQuery, next, reject)
	p.jump(bpf.JumpGreaterThan, mldDone, next, accept)
	p.jump(bpf.JumpGreaterOrEqual, mrdFirst, next, reject)
	p.jump(bpf.JumpGreaterThan, mrdLast, reject, accept)

	p.place(advertisement)
	for i, word := range [...]uint32{0xfe800000, 0, math.MaxUint32} {
		p.add(bpf.LoadAbsolute{Off: ethernetHeader + 24 + 4*uint32(i), Size: 4})
		p.jump(bpf.JumpEqual, word, next, reject)
	}
	p.add(bpf.LoadAbsolute{Off: ethernetHeader + 36, Size: 4})
	p.jump(bpf.JumpEqual, math.MaxUint32, accept, reject)

	p.place(arp)
	p.jump(bpf.JumpEqual, unix.ETH_P_ARP, next, reject)
	p.add(bpf.LoadAbsolute{Off: ethernetHeader + 6, Size: 2})
	p.jump(bpf.JumpEqual, arpReply, next, reject)
	p.add(bpf.LoadAbsolute{Off: ethernetHeader + 24, Size: 4})
	p.jump(bpf.JumpEqual, 0, accept, reject)

	p.place(accept)
	p.add(bpf.RetConstant{Val: wholePacket})
	p.place(reject)
	p.add(bpf.RetConstant{})
	return p.instructions
}

func markedFilter(mark uint32) []bpf.Instruction { return append(requireMark(mark), Filter()...) }

func requireMark(mark uint32) []bpf.Instruction {
	return []bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtMark},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: mark, SkipTrue: 1},
		bpf.RetConstant{},
	}
}

type label uint8

const (
	next label = iota // the following instruction
	ipv4Control
	ipv6
	extension
	upperLayer
	icmpv6
	advertisement
	arp
	accept
	reject
	labels
)

// program assembles classic BPF with labels. A jump goes to the nearest place
// after it that bears its label.
type program struct {
	instructions []bpf.Instruction
	waiting      [labels][]branch
}

type branch struct {
	at    int
	taken bool
}

func (p *program) add(instructions ...bpf.Instruction) {
	p.instructions = append(p.instructions, instructions...)
}

func (p *program) jump(test bpf.JumpTest, operand uint32, yes, no label) {
	p.waiting[yes] = append(p.waiting[yes], branch{len(p.instructions), true})
	p.waiting[no] = append(p.waiting[no], branch{len(p.instructions), false})
	p.add(bpf.JumpIf{Cond: test, Val: operand})
}

func (p *program) place(l label) {
	for _, b := range p.waiting[l] {
		jump, _ := p.instructions[b.at].(bpf.JumpIf)
		if skip := uint8(len(p.instructions) - b.at - 1); b.taken {
			jump.SkipTrue = skip
		} else {
			jump.SkipFalse = skip
		}
		p.instructions[b.at] = jump
	}
	p.waiting[l] = nil
}
