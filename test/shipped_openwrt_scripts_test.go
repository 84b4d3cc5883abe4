package test

import (
	"crypto/md5" //nolint:gosec // as OpenWrt's reload_config
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// An openWrt is a root with the unpacked package, BusyBox and the stand-ins of testdata/openwrt.
// As on a router, /var is /tmp, and there is no /run.
type openWrt struct {
	*network
	root string
}

func newOpenWrt(n *network, format string) openWrt {
	o := openWrt{n, shortTempDir(n.t)}
	processor := strings.Fields(openWrtProcessors[strings.TrimPrefix(filepath.Base(binary(n.t)), "snoopd-linux-")].names)[0]
	p := o.unpack("snoopd_*_" + processor + "." + format)
	if format == "ipk" {
		o.write("/usr/lib/opkg/info/snoopd.list", strings.Join(slices.Sorted(maps.Keys(p.files)), "\n"))
	}
	o.write("/etc/rc.common", repoText(n.t, "test/testdata/openwrt/rc.common"))
	o.write("/lib/functions.sh", repoText(n.t, "test/testdata/openwrt/functions.sh"))
	o.write("/sbin/uci", "#!/bin/sh\necho \"uci $*\"\n")
	n.tool("sh", "-ec", `cd "$1"; mkdir -p bin dev etc/rc.d tmp/run proc sys; ln -s tmp var; touch dev/null
		cp "$2" bin; chroot . /bin/busybox --install -s /bin`, "sh", o.root, labtest.Program(n.t, "busybox"))
	return o
}

// unpack leaves the package's scripts in /scripts.
func (o openWrt) unpack(pattern string) openWrtPackage {
	p := openPackage(o.t, pattern)
	for dir, files := range map[string]map[string]packedFile{"/": p.files, "/scripts": p.scripts} {
		for name, file := range files {
			o.write(dir+name, file.text)
			o.Lab.Check(os.Chmod(o.root+dir+name, file.mode), "set the mode of %s", name)
		}
	}
	return p
}

func (o openWrt) write(name, text string) {
	name = filepath.Join(o.root, name)
	o.Lab.Check(errors.Join(os.MkdirAll(filepath.Dir(name), 0o755), os.WriteFile(name, []byte(text), 0o700)), "write %s", name) //nolint:gosec // some are scripts
}

func (o openWrt) shell(command string) result {
	o.t.Helper()
	const enter = `cd "$1"; mount --bind /dev/null dev/null; mount -t proc none proc; exec chroot . /bin/env -i PATH=/sbin:/bin /bin/sh -c "$2"`
	return execute(o.t, o.Namespace, exec.Command("unshare", "--mount", "sh", "-ec", enter, "sh", o.root, command))
}

// startParameters returns what the init script tells procd at boot, by name.
func (o openWrt) startParameters() map[string][]string {
	parameters := map[string][]string{}
	for line := range strings.Lines(o.shell("/etc/init.d/snoopd boot").stdout) {
		words := strings.Fields(line)
		parameters[words[0]] = words[1:]
	}
	return parameters
}

// expectTold runs a command, and asserts what procd is told to do and whether snoopd is enabled afterwards.
func (o openWrt) expectTold(command, want string, enabled bool) {
	o.t.Helper()
	r := o.shell(command)
	var told []string
	for line := range strings.Lines(r.stdout) {
		if words := strings.Fields(line); words[0] == "signal" {
			told = append(told, words[len(words)-1])
		} else if words[0] == "start" || words[0] == "delete" {
			told = append(told, words[0])
		}
	}
	if got := strings.Join(told, " "); got != want || r.status != 0 || r.stderr != "" {
		o.t.Errorf("on `%s` procd is told %q, not %q: %+v", command, got, want, r)
	}
	if got := o.shell("/etc/init.d/snoopd enabled").status == 0; got != enabled {
		o.t.Errorf("after `%s`, enabled is %v", command, got)
	}
}

// How each package manager calls the scripts. apk runs none of the old package's in an upgrade.
var packageManagers = map[string]struct{ install, unpack, upgrade, remove, luciGone string }{
	"ipk": {
		"PKG_UPGRADE=0 /scripts/postinst configure", "PKG_UPGRADE=1 /scripts/prerm upgrade 2",
		"PKG_UPGRADE=1 /scripts/postinst configure", "PKG_UPGRADE=0 /scripts/prerm remove", "/scripts/postrm remove",
	},
	"apk": {
		"APK_SCRIPT=post-install /scripts/.post-install 1", "true",
		"APK_SCRIPT=post-upgrade /scripts/.post-upgrade 2 1", "APK_SCRIPT=pre-deinstall /scripts/.pre-deinstall 2", "/scripts/.post-deinstall 2",
	},
}

func emptyOpenWrt(t *testing.T, format string) openWrt {
	distDir(t)
	t.Parallel()
	return newOpenWrt(newNetwork(t, wire.IPv4), format)
}

func TestShippedOpenWrtScriptsInstallUpgradeAndRemove(t *testing.T) {
	distDir(t)
	t.Parallel()
	for format, manager := range packageManagers {
		t.Run(format, func(t *testing.T) {
			o := emptyOpenWrt(t, format)
			o.expectTold("IPKG_INSTROOT=/. "+manager.install, "", true)
			o.expectTold("/etc/init.d/snoopd disable; touch /var/run/config.md5", "", false)

			o.expectTold(manager.install, "start", true)
			o.expectTold(manager.install, "start", true)
			want := fmt.Sprintf("%x  /var/run/config.check/snoopd\n", md5.Sum([]byte("uci -q show snoopd\n"))) //nolint:gosec // as above
			if got := o.shell("cat /var/run/config.md5").stdout; got != want {
				t.Errorf("reload_config knows %q, not %q", got, want)
			}

			o.expectTold(manager.unpack, "", true)
			o.expectTold(manager.upgrade, "USR2 delete start", true)
			o.expectTold("/etc/init.d/snoopd disable;"+manager.upgrade, "USR2 delete start", false)
			o.expectTold("/etc/init.d/snoopd stop;"+manager.upgrade, "delete", false)
			o.expectTold("/etc/init.d/snoopd enable; /etc/init.d/snoopd shutdown", "delete", true)
			o.expectTold(manager.remove, "delete", false)

			o.unpack("luci-app-snoopd_*." + format)
			o.write("/etc/init.d/rpcd", "#!/bin/sh\necho \"$1\"\n")
			for _, script := range []string{manager.install, manager.upgrade, manager.luciGone} {
				if r := o.shell("touch /tmp/luci-indexcache.1.json; " + script + " && ls /tmp"); r.stdout != "reload\nrun\n" {
					t.Errorf("`%s` should reload rpcd and drop LuCI's menu: %+v", script, r)
				}
			}
		})
	}
}

func TestShippedOpenWrtServiceNamesAMistakeAndKeepsRunning(t *testing.T) {
	o := emptyOpenWrt(t, "ipk")
	o.write("/etc/config/snoopd", "config bridge\n\toption name 'br-lan'\n\toption querir 'off'\n")
	for _, action := range []string{"start", "reload", "restart"} {
		o.shell("/etc/init.d/snoopd "+action).expectOneLine(t, "/etc/config/snoopd:3", `did you mean "querier"`)
	}
	o.expectTold("/etc/init.d/snoopd stop", "delete", false)
}

func TestShippedOpenWrtServiceRespawnsInTimeToCarryOn(t *testing.T) {
	respawn := emptyOpenWrt(t, "ipk").startParameters()["respawn"]
	if len(respawn) != 3 {
		t.Fatalf("respawn is %v, and by default procd pauses for 5 s", respawn)
	}
	if pause, err := strconv.Atoi(respawn[1]); err != nil || pause > 2 {
		t.Errorf("procd pauses for %s s, which leaves a slow router no time", respawn[1])
	}
}
