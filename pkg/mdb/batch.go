package mdb

import (
	"fmt"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/nlattr"
)

// Op is a kind of operation in a [Batch].
type Op uint8

// The operations, named after the methods of [Batch].
const (
	OpAdd Op = iota
	OpReplace
	OpDelete
	OpSetRouter
)

// String returns the operation as a verb.
func (o Op) String() string {
	switch o {
	case OpAdd:
		return "add"
	case OpReplace:
		return "replace"
	case OpDelete:
		return "delete"
	case OpSetRouter:
		return "set router"
	}
	return fmt.Sprintf("Op(%d)", uint8(o))
}

// A Failure is an operation that was refused.
type Failure struct {
	Op Op
	// Entry is what was to be written. For OpSetRouter it has only Bridge, Port
	// and VLAN.
	Entry Entry
	// Err matches the errno under errors.Is.
	Err error
}

const (
	// maxChunkBytes keeps one write well within the socket's send buffer.
	maxChunkBytes = 16 << 10
	// maxKept bounds the operations and sources that an empty batch has room
	// for, so that one burst does not hold its memory for ever.
	maxKept = 1 << 14
)

// A Batch is a list of operations for [Conn.Commit]. The zero value is empty
// and ready. A batch that is reused does not allocate, and it keeps no
// reference to the caller's source lists.
type Batch struct {
	ops []operation
	// sources holds, for each operation in turn, its Source if it has one, then
	// its Sources.
	sources []netip.Addr
}

// An operation is less than half the size of an Entry.
type operation struct {
	group        netip.Addr
	bridge, port int32
	sources      int32
	vlan         uint16
	mac          [6]byte
	op           Op
	mode         Mode
	router       RouterMode
	protocol     uint8
	permanent    bool
	hasSource    bool
}

// Add adds an entry. If the port has the group already, whoever put it there,
// it fails with EEXIST and leaves the timer alone. It fails with EINVAL while
// snooping is off, and for 224.0.0.0/24 and ff02::1. Past HashMax it fails with
// E2BIG, and the kernel turns snooping off.
func (b *Batch) Add(e Entry) { b.push(OpAdd, &e) }

// Replace adds an entry or overwrites it, and restarts its timers. Where
// [Conn.CanReplace] is false it acts like Add. Some later kernels still refuse
// to replace a host entry, with EEXIST.
func (b *Batch) Replace(e Entry) { b.push(OpReplace, &e) }

// Delete removes the entry with e's bridge, port, VLAN and group. It fails
// with EINVAL if there is none, and while snooping is off.
func (b *Batch) Delete(e Entry) { b.push(OpDelete, &e) }

// SetRouter sets the router mode of a port, or of the bridge device if port is
// bridge. A VLAN's mode counts under VLANSnooping, and that of VLAN 0 otherwise.
// It fails with ENOENT if the port is no member of the VLAN.
func (b *Batch) SetRouter(bridge, port int, vlan uint16, mode RouterMode) {
	b.ops = append(b.ops, operation{op: OpSetRouter, bridge: int32(bridge), port: int32(port), vlan: vlan, router: mode})
}

// Len returns the number of operations that wait for a commit.
func (b *Batch) Len() int { return len(b.ops) }

func (b *Batch) push(op Op, e *Entry) {
	before := len(b.sources)
	if e.Source.IsValid() {
		b.sources = append(b.sources, e.Source)
	}
	b.sources = append(b.sources, e.Sources...)
	b.ops = append(b.ops, operation{
		op: op, bridge: int32(e.Bridge), port: int32(e.Port), vlan: e.VLAN, group: e.Group, mac: e.MAC,
		mode: e.Mode, protocol: e.Protocol, permanent: e.Permanent,
		sources: int32(len(b.sources) - before), hasSource: e.Source.IsValid(),
	})
}

func (b *Batch) reset() {
	b.ops, b.sources = b.ops[:0], b.sources[:0]
	if cap(b.ops) > maxKept {
		b.ops = nil
	}
	if cap(b.sources) > maxKept {
		b.sources = nil
	}
}

func (o *operation) failure(sources []netip.Addr, err error) Failure {
	e := Entry{
		Bridge: int(o.bridge), Port: int(o.port), VLAN: o.vlan, Group: o.group, MAC: o.mac,
		Mode: o.mode, Protocol: o.protocol, Permanent: o.permanent,
	}
	if o.hasSource {
		e.Source, sources = sources[0], sources[1:]
	}
	if len(sources) > 0 {
		e.Sources = slices.Clone(sources)
	}
	return Failure{Op: o.op, Entry: e, Err: err}
}

// Commit applies the operations in order and empties the batch. It is not
// atomic: it carries on past an operation that is refused, and returns all of
// those, in order. An error means that the exchange itself broke down, and that
// any part of the batch may have been applied.
func (c *Conn) Commit(b *Batch) ([]Failure, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer b.reset()

	var failures []Failure
	for ops, sources := b.ops, b.sources; len(ops) > 0; {
		nOps, nSources, err := c.encodeChunk(ops, sources)
		if err != nil {
			failures = append(failures, ops[0].failure(sources[:nSources], err))
		} else if failures, err = c.commitChunk(ops[:nOps], sources, failures); err != nil {
			return failures, fmt.Errorf("write multicast database: %w", err)
		}
		ops, sources = ops[nOps:], sources[nSources:]
	}
	return failures, nil
}

// encodeChunk encodes as many operations as can be sent at once, and returns
// how much it consumed. One that cannot be encoded is consumed alone.
func (c *Conn) encodeChunk(ops []operation, sources []netip.Addr) (nOps, nSources int, err error) {
	for nOps < min(len(ops), c.maxChunk) && len(c.out.buf) < maxChunkBytes {
		o := &ops[nOps]
		own := sources[nSources:][:o.sources]
		if err := o.check(own); err != nil {
			if nOps > 0 {
				break
			}
			return 1, len(own), err
		}
		o.encode(&c.out, own)
		c.number()
		nOps++
		nSources += len(own)
	}
	return nOps, nSources, nil
}

// commitChunk sends the encoded operations. The kernel reports refusals unasked
// and in order, so the acknowledgement of the last one stands for the rest.
func (c *Conn) commitChunk(ops []operation, sources []netip.Addr, failures []Failure) ([]Failure, error) {
	c.out.askForAck()
	if err := c.send(); err != nil {
		return failures, err
	}
	seq := c.seq - uint32(len(ops)) + 1 // that of ops[0]
	err := c.receive(func(m nlattr.Message) bool {
		if m.Kind != unix.NLMSG_ERROR || m.Sequence-seq >= uint32(len(ops)) {
			return false
		}
		if err := c.verdict(m); err != nil {
			for ; seq != m.Sequence; seq++ {
				ops, sources = ops[1:], sources[ops[0].sources:]
			}
			failures = append(failures, ops[0].failure(sources[:ops[0].sources], err))
		}
		return m.Sequence == c.seq
	})
	return failures, err
}
