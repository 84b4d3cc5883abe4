package mdb

import (
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"
)

// CanReplace tells whether the kernel can replace entries and takes filter
// modes, source lists and protocols, all of which came together, after Linux
// 6.1. It changes nothing, and works on a bridge that is down or not snooping.
func (c *Conn) CanReplace(bridge int) (bool, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	can, err := c.probeReplace(bridge)
	if err != nil {
		return false, fmt.Errorf("probe multicast database of bridge %d: %w", bridge, err)
	}
	return can, nil
}

func (c *Conn) probeReplace(bridge int) (bool, error) {
	if _, err := c.linkOptions(bridge); err != nil {
		return false, err
	}
	// No kernel accepts this protocol; the refusals differ.
	probe := operation{op: OpReplace, bridge: int32(bridge), port: int32(bridge), group: netip.AddrFrom4([4]byte{239, 255, 255, 255})}
	probe.encode(&c.out, nil)
	attrs := c.out.nest(mdbaSetEntryAttrs)
	c.out.uint8(mdbeAttrRtprot, unix.RTPROT_UNSPEC)
	c.out.end(attrs)
	err := c.call(nil)

	refusal, ok := errors.AsType[*kernelError](err)
	switch {
	case err == nil:
		err = errors.New("the kernel accepted an invalid entry")
	case ok && refusal.errno == unix.ERANGE:
		return true, nil
	case ok && refusal.errno == unix.EINVAL:
		// Old kernels blame the unknown attribute before they look at the bridge.
		// New ones first object to a bridge that is down or not snooping.
		return !refusal.blamesAttr, nil
	}
	return false, err
}
