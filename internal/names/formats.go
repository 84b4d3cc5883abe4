package names

import (
	"cmp"
	"encoding/json"
	"net/netip"
	"strconv"
	"strings"
)

// parse tells the formats apart line by line, since odhcpd mixes two, and passes
// over what it does not understand.
func (f *file) parse(text string) {
	if strings.HasPrefix(strings.TrimSpace(text), "[") && f.parseLibvirt(text) {
		return
	}
	var lease iscLease
	for line := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == '\n' || r == '\r' }) {
		const longestLine = 4096
		line = line[:min(len(line), longestLine)]
		words := strings.Fields(line)
		switch {
		case len(words) == 0 || lease.take(f, line, words):
		case words[0] == "#":
			f.parseOdhcpd(words)
		case len(words) >= 4 && strings.Trim(words[0], "0123456789") == "":
			f.parseDnsmasq(words)
		default:
			line, _, _ = strings.Cut(line, "#")
			f.parseHosts(strings.Fields(line))
		}
	}
}

// parseAddress returns the zero address for anything else.
func parseAddress(text string) netip.Addr {
	ip, _ := netip.ParseAddr(text)
	return ip.WithZone("").Unmap()
}

// parseHosts reads "ADDRESS NAME ALIAS..." of hosts(5), and "MAC NAME" or "MAC ADDRESS" of ethers(5).
func (f *file) parseHosts(words []string) {
	if len(words) < 2 {
		return
	}
	if ip := parseAddress(words[0]); ip.IsValid() {
		f.addFirst(entry{ip: ip, name: words[1]})
	} else if mac := parseMAC(words[0]); !mac.isZero() {
		e := entry{mac: mac, ip: parseAddress(words[1])}
		if !e.ip.IsValid() {
			e.name = words[1]
		}
		f.addFirst(e)
	}
}

// parseDnsmasq reads "EXPIRY MAC ADDRESS NAME CLIENT-ID", and for IPv6 "EXPIRY IAID ADDRESS NAME DUID".
func (f *file) parseDnsmasq(words []string) {
	e := entry{ip: parseAddress(words[2]), name: unless(words[3], "*")}
	switch {
	case e.ip.Is4():
		e.mac = parseMAC(words[1])
	case !e.ip.IsValid():
		return
	case len(words) > 4:
		f.addDUID(words[4], e.name)
	}
	f.add(e)
}

// parseOdhcpd reads "# INTERFACE DUID IAID NAME EXPIRY ID LENGTH ADDRESS/LENGTH...".
// For IPv4, the DUID is the MAC and the IAID is "ipv4".
func (f *file) parseOdhcpd(words []string) {
	if len(words) < 9 {
		return
	}
	name := strings.TrimPrefix(unless(words[4], "-"), `broken\x20`)
	for _, word := range words[8:] {
		switch prefix, _ := netip.ParsePrefix(word); {
		case !prefix.IsSingleIP():
		case words[3] == "ipv4":
			f.add(entry{prefix.Addr(), parseMAC(words[2]), name})
		default:
			f.add(entry{ip: prefix.Addr(), name: name})
			f.addDUID(words[2], name)
		}
	}
}

// addDUID does not tie the lease to the MAC, which may be that of another of the station's interfaces.
func (f *file) addDUID(duid, name string) {
	f.addFirst(entry{mac: macInDUID(duid), name: name})
}

func unless(word, none string) string {
	if word == none {
		return ""
	}
	return word
}

// iscLease is the open "lease ADDRESS { ... }" of dhcpd.leases(5).
type iscLease struct {
	entry
	ended bool
}

// take reports whether the line belonged to a lease.
func (l *iscLease) take(f *file, line string, words []string) bool {
	value := strings.TrimSuffix(words[len(words)-1], ";")
	switch {
	case words[0] == "lease" && len(words) > 1:
		*l = iscLease{entry: entry{ip: parseAddress(words[1])}}
	case !l.ip.IsValid():
		return false
	case words[0] == "hardware":
		l.mac = parseMAC(value)
	case words[0] == "binding":
		l.ended = value != "active"
	case words[0] == "client-hostname":
		_, quoted, _ := strings.Cut(line, words[0])
		quoted = strings.TrimSuffix(strings.TrimSpace(quoted), ";")
		name, _ := strconv.Unquote(quoted) // both write bytes in octal
		l.name = cmp.Or(name, strings.Trim(quoted, `"`))
	case words[0] == "}":
		if l.ended {
			delete(f.byIP, l.ip)
			l.ip = netip.Addr{}
		}
		f.add(l.entry)
		*l = iscLease{}
	}
	return true
}

// parseLibvirt reads a network's leases (*.status) or its guests' MAC addresses (*.macs).
func (f *file) parseLibvirt(text string) bool {
	var records []struct {
		IP       string   `json:"ip-address"`
		MAC      string   `json:"mac-address"`
		Hostname string   `json:"hostname"`
		Domain   string   `json:"domain"`
		MACs     []string `json:"macs"`
	}
	if json.Unmarshal([]byte(text), &records) != nil {
		return false
	}
	for _, r := range records {
		f.add(entry{parseAddress(r.IP), parseMAC(r.MAC), r.Hostname})
		for _, mac := range r.MACs {
			f.add(entry{mac: parseMAC(mac), name: r.Domain})
		}
	}
	return true
}
