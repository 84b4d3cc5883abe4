package test

import (
	"strings"
	"testing"

	"github.com/snoopd/snoopd/internal/lab"
)

// buildOlderPackage makes /root/older.deb as the first release was: its configuration, for br0, is a conffile.
const buildOlderPackage = `cd /root
	dpkg-deb --raw-extract snoopd.deb older
	rm -r older/usr/share/snoopd older/DEBIAN/md5sums
	sed -i 's/^Version:.*/Version: 0~0/' older/DEBIAN/control
	printf '#!/bin/sh\n' | tee older/DEBIAN/postinst >older/DEBIAN/postrm
	mkdir -p older/etc
	printf '[[bridge]]\nname = "br0"\n' | tee released.toml >older/etc/snoopd.toml
	echo /etc/snoopd.toml >older/DEBIAN/conffiles
	dpkg-deb -Znone --build older older.deb`

func TestShippedDebianPackageServesAllButContainersUnlessItIsConfigured(t *testing.T) {
	d := newDeployment(t)
	bridges := map[string]*lab.Bridge{d.Name: d.Bridge}
	for _, name := range []string{"vmbr0", "br-lan", "docker0", "br-3f2a1b9c0d1e", "podman1", "cni0"} {
		bridges[name] = d.Namespace.Bridge(name)
	}
	m := bootMachine(d.network, debianPackage(d.network))
	// expectServed relies on the unit's Type=notify. The bridges were made with snooping off.
	expectServed := func(names string) {
		t.Helper()
		m.shell("systemctl is-active snoopd")
		for name, bridge := range bridges {
			if got, want := bridge.Get(lab.Snooping) == 1, strings.Contains(" "+names+" ", " "+name+" "); got != want {
				t.Errorf("%s is served: %t, but only these should be: %s", name, got, names)
			}
		}
	}
	const install, purge = "dpkg --install /root/snoopd.deb </dev/null", "dpkg --purge snoopd; test ! -e /etc/snoopd.toml; systemctl reset-failed"
	m.shell(install)
	expectServed("br0 vmbr0 br-lan")
	m.shell(purge)

	m.shell(buildOlderPackage)
	m.shell("dpkg --install /root/older.deb; " + install + "; cmp /root/released.toml /etc/snoopd.toml")
	expectServed("br0")
	m.shell(purge)

	m.shell("dpkg --install /root/older.deb; sed -i s/br0/vmbr0/ /etc/snoopd.toml; cp /etc/snoopd.toml /root/edited.toml")
	m.shell(install + "; cmp /root/edited.toml /etc/snoopd.toml")
	expectServed("vmbr0")
	m.shell(purge)

	// A file from before the first installation counts too, and one that was deleted is not brought back.
	m.shell("cp /root/edited.toml /etc/snoopd.toml; " + install + "; cmp /root/edited.toml /etc/snoopd.toml")
	m.shell("rm /etc/snoopd.toml; " + install + "; test ! -e /etc/snoopd.toml")
}
