package view

import (
	"encoding/hex"
	"encoding/json"
	"net/netip"
	"strconv"
	"time"

	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// encoder writes the rows of the tables that grow with the memberships. It gives the same bytes as
// encoding/json, but makes no garbage: collecting that would hold up the daemon's joins.
type encoder struct {
	bridge *Bridge
	filter Filter
	send   func(object []byte) error
	err    error

	object []byte
	// quoted has the names of the bridge and its ports as JSON.
	quoted map[string][]byte
}

func encodeWith(encode func(*encoder), b *Bridge, f Filter, send func([]byte) error) error {
	e := &encoder{bridge: b, filter: f, send: send, quoted: map[string][]byte{}}
	if f.Bridge == "" || f.Bridge == b.Name {
		encode(e)
	}
	return e.err
}

func encodeMemberships(e *encoder) {
	for m := range e.bridge.Engine.BorrowMemberships() {
		if !e.begin(&m.Entry) {
			continue
		}
		e.wish(m.Group, m.Mode, m.Sources, m.Expires, m.Version)
		e.number("listeners", int64(len(m.Listeners)))
		e.flag("static", m.Static)
		e.flag("adopted", m.Adopted)
		if m.Mapped {
			e.flag("mapped", true)
		}
		if m.LeaveDelayed {
			e.flag("leave_delayed", true)
		}
		if receivers := e.bridge.RemoteEnds[m.Port]; receivers != nil {
			if ends := receivers(m.VLAN, m.Group); len(ends) > 0 {
				e.addresses("remote_ends", ends)
			}
		}
		if !e.end() {
			return
		}
	}
}

func encodeHosts(e *encoder) {
	for m := range e.bridge.Engine.BorrowMemberships() {
		for i := 0; i < len(m.Listeners) && e.begin(&m.Entry); i++ {
			l := &m.Listeners[i]
			e.key("address")
			e.address(l.Address)
			e.key("mac")
			e.mac(l.MAC)
			e.wish(m.Group, l.Mode, l.Sources, l.Expires, l.Version)
			e.flag("silent", l.Silent)
			e.flag("answered", l.Answered)
			e.flag("kept_alive", l.KeptAlive)
			if !e.end() {
				return
			}
		}
	}
}

// begin starts a row with its Place, unless the filter leaves it out.
func (e *encoder) begin(entry *snoop.Entry) bool {
	place := e.bridge.Place(entry.Port, entry.VLAN)
	if !e.filter.Selects(Key{Place: place, Group: entry.Group}) {
		return false
	}
	e.object = append(e.object[:0], `{"bridge":`...)
	e.name(place.Bridge)
	e.number("vlan", int64(place.VLAN))
	e.key("port")
	e.name(place.Port)
	return true
}

func (e *encoder) end() bool {
	e.put("}")
	e.err = e.send(e.object)
	return e.err == nil
}

// wish writes what a membership and a listener have in common.
func (e *encoder) wish(group netip.Addr, mode snoop.FilterMode, sources []netip.Addr, expires time.Time, version wire.Version) {
	e.key("group")
	e.address(group)
	e.word("mode", modeName(mode))
	e.addresses("sources", sources)
	if expires.IsZero() {
		e.put(`,"expires":null`)
	} else {
		e.number("expires", e.bridge.secondsUntil(expires))
	}
	e.word("version", versionName(version, wire.FamilyOf(group)))
}

func (e *encoder) put(text string) { e.object = append(e.object, text...) }

func (e *encoder) key(key string) {
	e.put(`,"`)
	e.put(key)
	e.put(`":`)
}

// word is for text that needs no escapes.
func (e *encoder) word(key, word string) {
	e.key(key)
	e.put(`"`)
	e.put(word)
	e.put(`"`)
}

func (e *encoder) name(name string) {
	quoted := e.quoted[name]
	if quoted == nil {
		quoted, _ = json.Marshal(name) // any string will do
		e.quoted[name] = quoted
	}
	e.object = append(e.object, quoted...)
}

func (e *encoder) number(key string, n int64) {
	e.key(key)
	e.object = strconv.AppendInt(e.object, n, 10)
}

func (e *encoder) flag(key string, set bool) {
	e.key(key)
	e.put(strconv.FormatBool(set))
}

func (e *encoder) address(address netip.Addr) {
	if !address.IsValid() {
		e.put("null")
		return
	}
	e.put(`"`)
	e.object = address.AppendTo(e.object)
	e.put(`"`)
}

func (e *encoder) addresses(key string, addresses []netip.Addr) {
	e.key(key)
	e.put("[")
	for i, address := range addresses {
		if i > 0 {
			e.put(",")
		}
		e.address(address)
	}
	e.put("]")
}

func (e *encoder) mac(mac wire.MAC) {
	before := `"`
	for i := range mac {
		e.put(before)
		e.object, before = hex.AppendEncode(e.object, mac[i:i+1]), ":"
	}
	e.put(`"`)
}
