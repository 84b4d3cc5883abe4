package box

import (
	"bytes"

	"github.com/snoopd/snoopd/internal/quiet"
)

const bridgeSysctls = "/proc/sys/net/bridge"

// brNetfilter follows the module that shows bridged packets to the IP firewall. Nothing of it is announced.
type brNetfilter struct {
	// By family: the tables of the old iptables, and the module's switch.
	tables, switches [2]procFile
	sysctls          string
	known            bridgedIP
}

type bridgedIP struct {
	filters bool
	checks  [2]bool
}

func (b *brNetfilter) open(dir, sysctls string) {
	b.sysctls = sysctls
	for family, name := range [...]string{"ip", "ip6"} {
		b.tables[family] = procFile{path: dir + name + "_tables_names", fd: -1}
		b.switches[family] = procFile{path: sysctls + "/bridge-nf-call-" + name + "tables", fd: -1}
	}
}

// read takes any firewall for one that sees the packets, since each bridge has switches of its own too.
func (b *brNetfilter) read(hasChains bool) (found bridgedIP) {
	// A sandbox may hide the sysctls, and then nothing shows whether the module is built in.
	loaded, hidden := quiet.Exists("/sys/module/br_netfilter"), !quiet.Exists("/proc/sys/net")
	if !loaded && !hidden && !quiet.Exists(b.sysctls) {
		return found
	}
	found.filters = hasChains
	for family := range b.tables {
		tables, on := &b.tables[family], &b.switches[family]
		tables.reread()
		on.reread()
		found.filters = found.filters || len(tables.text) > 0 || tables.forbidden
		found.checks[family] = bytes.HasPrefix(on.text, []byte("1")) || loaded && hidden
	}
	return found
}

func (b *brNetfilter) close() {
	for family := range b.tables {
		b.tables[family].close()
		b.switches[family].close()
	}
}
