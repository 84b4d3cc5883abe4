package snoop

import (
	"encoding/binary"
	"net/netip"

	"github.com/snoopd/snoopd/pkg/wire"
)

// This file turns a membership into bytes and back. The usual one takes about 50, or 75 in IPv6.

// maxPackedDetail keeps a report from paying for the unpacking of many listeners and sources.
const maxPackedDetail = 8

func (m *membership) flags() [5]*bool {
	return [...]*bool{&m.static, &m.adopted, &m.narrowed, &m.widened, &m.left}
}

// hasRareTimers is the bit after the flags.
const hasRareTimers = 1 << 5

// packer writes bytes that an unpacker reads in the same order.
type packer struct {
	bytes []byte
	// latest is the last timer that runs. The next is mostly close to it.
	latest instant
}

// membership writes all but the group, which is the key in front of it.
func (p *packer) membership(m *membership) {
	var flags byte
	for i, flag := range m.flags() {
		if *flag {
			flags |= 1 << i
		}
	}
	if m.rare != (rareTimers{}) {
		flags |= hasRareTimers
	}
	p.bytes = append(p.bytes, flags, byte(m.charge), byte(m.detail), byte(len(m.sources)), byte(len(m.listeners)))
	p.bytes = binary.LittleEndian.AppendUint32(p.bytes, uint32(m.saved))
	p.number(m.digest)
	p.timer(m.groupTimer)
	for _, s := range m.sources {
		p.bytes = appendPackedAddress(p.bytes, s.address)
		p.timer(s.timer)
		p.number(uint64(s.queries))
	}
	for i := range m.listeners {
		p.listener(&m.listeners[i])
	}
	if r := &m.rare; flags&hasRareTimers != 0 {
		for _, timer := range r.timers() {
			p.timer(*timer)
		}
		p.number(uint64(r.groupQueries))
		p.bytes = append(p.bytes, r.leaver[:]...)
	}
}

func (p *packer) listener(l *listener) {
	p.bytes = append(append(p.bytes, l.mac[:]...), byte(l.version), byte(l.mode), byte(l.step), byte(l.traits), byte(len(l.sources)))
	p.bytes = appendPackedAddress(p.bytes, netip.AddrFrom16(l.address).Unmap())
	p.timer(l.expires)
	p.timer(l.askAt)
	p.timer(l.heard)
	for _, source := range l.sources {
		p.bytes = appendPackedAddress(p.bytes, source)
	}
}

func (p *packer) number(n uint64) { p.bytes = binary.AppendUvarint(p.bytes, n) }

// timer writes zero if it is stopped, or else one more than its distance from the latest, whose sign is the last bit.
func (p *packer) timer(t instant) {
	if t == stopped {
		p.number(0)
		return
	}
	distance := t - p.latest
	p.latest = t
	p.number(uint64(distance<<1^distance>>63) + 1)
}

// appendPackedAddress puts the length first, so no packed address begins with another.
func appendPackedAddress(bytes []byte, a netip.Addr) []byte {
	whole, length := a.As16(), a.BitLen()/8
	return append(append(bytes, byte(length)), whole[len(whole)-length:]...)
}

type unpacker packer

// membership fills a blank one, whose lists may have room.
func (u *unpacker) membership(m *membership) {
	head := u.take(9)
	for i, flag := range m.flags() {
		*flag = head[0]&(1<<i) != 0
	}
	m.charge, m.detail, m.saved = charge(head[1]), int32(head[2]), saved(binary.LittleEndian.Uint32(head[5:]))
	m.digest, m.groupTimer = u.number(), u.timer()
	for range head[3] {
		m.sources = append(m.sources, source{u.address(), u.timer(), int(u.number())})
	}
	for range head[4] {
		m.listeners = append(m.listeners, listener{})
		u.listener(&m.listeners[len(m.listeners)-1], &m.listenersSources)
	}
	if r := &m.rare; head[0]&hasRareTimers != 0 {
		for _, timer := range r.timers() {
			*timer = u.timer()
		}
		r.groupQueries, r.leaver = int(u.number()), wire.MAC(u.take(len(r.leaver)))
	}
}

// listener takes the room for its sources from a buffer.
func (u *unpacker) listener(l *listener, buffer *[]netip.Addr) {
	l.mac = wire.MAC(u.take(len(l.mac)))
	head := u.take(5)
	l.version, l.mode, l.step, l.traits = wire.Version(head[0]), FilterMode(head[1]), checkStep(head[2]), traits(head[3])
	l.address = u.address().As16()
	l.expires, l.askAt, l.heard = u.timer(), u.timer(), u.timer()
	start := len(*buffer)
	for range head[4] {
		*buffer = append(*buffer, u.address())
		l.sources = (*buffer)[start:len(*buffer):len(*buffer)]
	}
}

func (u *unpacker) take(n int) (taken []byte) {
	taken, u.bytes = u.bytes[:n], u.bytes[n:]
	return taken
}

func (u *unpacker) number() uint64 {
	n, length := binary.Uvarint(u.bytes)
	u.bytes = u.bytes[length:]
	return n
}

func (u *unpacker) timer() instant {
	n := u.number()
	if n == 0 {
		return stopped
	}
	n--
	u.latest += instant(n>>1 ^ -(n & 1))
	return u.latest
}

func (u *unpacker) address() netip.Addr {
	a, _ := netip.AddrFromSlice(u.take(int(u.take(1)[0])))
	return a
}
