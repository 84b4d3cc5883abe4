package names

import (
	"cmp"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"
)

// Variable is the environment variable that lists further files, with colons between them.
const Variable = "SNOOPD_NAMES"

// usualFiles are patterns. What an administrator wrote comes before what a station calls itself.
var usualFiles = []string{
	"/etc/hosts",
	"/etc/ethers",
	"/tmp/hosts/*",                  // OpenWrt's static leases, and odhcpd
	"/tmp/dhcp.leases",              // dnsmasq on OpenWrt
	"/tmp/odhcpd.leases",            // newer odhcpd
	"/var/lib/misc/dnsmasq*.leases", // dnsmasq on Debian, and LXC
	"/var/lib/NetworkManager/dnsmasq-*.leases",
	"/var/lib/dhcp/dhcpd.leases",
	"/var/lib/dhcpd/dhcpd.leases",
	"/var/lib/libvirt/dnsmasq/*.status",
	"/var/lib/libvirt/dnsmasq/*.macs",
}

// recheck is how often the files are looked at, at most.
const recheck = time.Second

// Directory holds the names in the box's hosts and leases files, and reads a file
// again when it changes. It is safe for concurrent use. A nil Directory knows only
// the well-known groups.
//
// A name is valid UTF-8, printable and at most 64 characters long. It may hold markup.
type Directory struct {
	named, patterns []string
	now             func() time.Time

	mu      sync.Mutex
	checked time.Time
	files   []*file // the first that knows a name wins
}

// Local returns the directory of the given files, those in $SNOOPD_NAMES and the usual
// ones, in that order. Nothing is read before the first question.
func Local(files ...string) *Directory {
	named := slices.Concat(files, filepath.SplitList(os.Getenv(Variable)))
	return &Directory{named: named, patterns: usualFiles, now: time.Now}
}

// Host returns the name of a station, or "". Either address may be missing; mac is
// text such as 02:00:00:00:00:01.
func (d *Directory) Host(ip netip.Addr, mac string) string {
	files := d.current()
	ip = ip.WithZone("")
	hardware := cmp.Or(parseMAC(mac), macInAddress(ip))
	if name := nameOfAddress(files, ip, hardware); name != "" {
		return name
	}
	// MLD comes from a link-local address, which no file lists. A lease leads from the
	// MAC to the address by which the station is known.
	for _, f := range files {
		if e, ok := f.byMAC[hardware]; ok {
			if name := cmp.Or(nameOfAddress(files, e.ip, hardware), e.name); name != "" {
				return name
			}
		}
	}
	return ""
}

// Group is like the function Group, but a hosts file may name any group that is not registered.
func (d *Directory) Group(group netip.Addr) string {
	if name := nameOfAddress(d.current(), group, macAddress{}); name != "" {
		return cmp.Or(registeredName(group), name)
	}
	return Group(group)
}

// Problems tells why files that were asked for by name give no names.
func (d *Directory) Problems() []error {
	var problems []error
	for _, f := range d.current() {
		if f.named && f.err != nil {
			problems = append(problems, f.err)
		}
	}
	return problems
}

// nameOfAddress passes over a lease that another station held.
func nameOfAddress(files []*file, ip netip.Addr, mac macAddress) string {
	for _, f := range files {
		if e := f.byIP[ip]; e.name != "" && (e.mac == mac || e.mac.isZero() || mac.isZero()) {
			return e.name
		}
	}
	return ""
}

func (d *Directory) current() []*file {
	if d == nil {
		return nil
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.now().Sub(d.checked) < recheck {
		return d.files
	}
	var files []*file
	for _, path := range d.named {
		if path != "" {
			files = append(files, d.load(path, true))
		}
	}
	for _, pattern := range d.patterns {
		paths, _ := filepath.Glob(pattern) // only a malformed pattern fails
		for _, path := range paths[:min(len(paths), mostMatches)] {
			files = append(files, d.load(path, false))
		}
	}
	d.files, d.checked = files, d.now()
	return files
}

func (d *Directory) load(path string, named bool) *file {
	for _, f := range d.files {
		if f.path == path && f.named == named && f.unchanged() {
			return f
		}
	}
	f := &file{path: path, named: named}
	f.err = f.read()
	return f
}
