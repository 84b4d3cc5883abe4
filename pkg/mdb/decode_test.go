package mdb

import (
	"encoding/binary"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/nlattr"
)

// sampleEvent has an entry with a source list, and a router port.
func sampleEvent() []byte {
	var e encoder
	e.bridgeRequest(unix.RTM_NEWMDB, 0, br0)
	table, group, info := e.nest(mdbaMDB), e.nest(mdbaMDBEntry), e.nest(mdbaMDBEntryInfo)
	raw := e.grow(entrySize)
	native.PutUint32(raw, p1)
	putAddr(raw[entryAddr:], ipv6.group)
	binary.BigEndian.PutUint16(raw[entryProto:], unix.ETH_P_IPV6)
	e.uint8(mdbaEattrGroupMode, unix.MCAST_INCLUDE)
	list, item := e.nest(mdbaEattrSrcList), e.nest(mdbaSrclistEntry)
	putAddr(e.attr(mdbaSrcattrAddress, 16), ipv6.s1)
	e.uint32(mdbaSrcattrTimer, 250)
	e.end(table, group, info, list, item)

	routers, port := e.nest(mdbaRouter), e.nest(mdbaRouterPort)
	native.PutUint32(e.grow(4), p2)
	e.uint16(mdbaRouterPattrVID, 7)
	e.end(routers, port)
	return e.buf
}

func sampleVLANOptions() []byte {
	var e encoder
	e.bridgeRequest(unix.RTM_NEWVLAN, 0, br0)
	global := e.nest(vlandbGlobalOptions)
	e.uint16(goptsID, 5)
	e.uint16(goptsRange, 9)
	e.ticks(goptsQuerierIntvl, time.Minute)
	state := e.nest(goptsQuerierState)
	putAddr(e.attr(querierIPAddress, 4), ipv4.querier)
	e.end(global, state)
	return e.buf
}

func TestTruncatedEventIsRefused(t *testing.T) {
	whole := sampleEvent()
	events, err := appendEvents(nil, whole, false)
	must(t, err)
	equal(t, events, []Event{
		{Entry: &Entry{Bridge: br0, Port: p1, Group: ipv6.group, Mode: Include, Sources: []netip.Addr{ipv6.s1}}},
		{Router: &Router{Bridge: br0, Port: p2, VLAN: 7}},
	})
	equal(t, events[0].Entry.Expires, 2500*time.Millisecond)

	for size := 1; size < len(whole); size++ {
		_, err := appendEvents(nil, whole[:size], false)
		wantError(t, err, errMalformed)
	}
	// The message's length is right, but its last attribute is cut short.
	native.PutUint32(whole, uint32(len(whole)-4))
	_, err = appendEvents(nil, whole[:len(whole)-4], false)
	wantError(t, err, errMalformed)
}

func FuzzDecode(f *testing.F) {
	f.Add(sampleEvent())
	f.Add(sampleVLANOptions())
	f.Fuzz(func(t *testing.T, datagram []byte) {
		if events, err := appendEvents(nil, datagram, false); err == nil {
			for _, e := range events {
				if (e.Entry == nil) == (e.Router == nil) || e.Entry != nil && (!e.Entry.Group.IsValid() || e.Entry.Expires < 0) {
					t.Errorf("bad event %+v", e)
				}
			}
		}
		m, _, ok := nlattr.CutMessage(datagram)
		if !ok {
			return
		}
		var d decoder
		d.linkOptions(br0, m.Body)
		for _, o := range d.vlanOptions(nil, m.Body) {
			if o.last > maxVLAN {
				t.Errorf("VLAN range ends at %d", o.last)
			}
		}
		_ = new(Conn).verdict(m)
	})
}
