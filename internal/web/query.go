package web

import (
	"fmt"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
)

const (
	maxParameterLength = 400
	maxVLAN            = 4094
)

// A query is what a page wants to see.
type query struct {
	bridge string
	vlan   *uint16
	// port is a whole name for explain, and a part of one otherwise.
	port  string
	group netip.Addr

	// These are searched for, and are in lower case.
	find, bridges string

	offset, portOffset, bridgeOffset int
}

func parseQuery(values url.Values) (*query, error) {
	var failure error
	text := func(name string) string {
		if len(values.Get(name)) > maxParameterLength {
			failure = fmt.Errorf("%s is longer than %d bytes", name, maxParameterLength)
			return ""
		}
		return values.Get(name)
	}
	number := func(name string, most int) int {
		word := text(name)
		n, err := strconv.Atoi(word)
		if word != "" && (err != nil || n < 0 || n > most) {
			failure = fmt.Errorf("%s must be a whole number from 0 to %d, not %q", name, most, word)
		}
		return n
	}
	const far = 1 << 30
	q := &query{
		bridge: text("bridge"), port: text("port"), find: searchText(text("find")), bridges: searchText(text("bridges")),
		offset: number("offset", far), portOffset: number("port_offset", far), bridgeOffset: number("bridge_offset", far),
	}
	if text("vlan") != "" {
		q.vlan = new(uint16(number("vlan", maxVLAN)))
	}
	if word := text("group"); word != "" {
		if q.group, _ = netip.ParseAddr(word); !q.group.IsMulticast() {
			failure = fmt.Errorf("%q is not a multicast address", word)
		}
	}
	if failure != nil {
		return nil, badRequestError{failure}
	}
	return q, nil
}

func searchText(text string) string { return strings.ToLower(strings.TrimSpace(text)) }

type paging struct {
	Offset int `json:"offset"`
	Size   int `json:"size"`
	Total  int `json:"total"`
}

// pageOf returns the page that holds an offset, or the last if the list has become shorter.
func pageOf[T any](all []T, offset, size int) ([]T, paging) {
	offset = max(0, min(offset, len(all)-1)) / size * size
	return all[offset:min(offset+size, len(all))], paging{offset, size, len(all)}
}
