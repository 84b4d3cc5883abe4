package test

import (
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/snoopd/snoopd/internal/lab/labtest"
)

// A machine is a container that has booted systemd. It has this machine's /usr
// under a scratch layer, an /etc and a /var of its own, and no checkout.
type machine struct{ podman }

func bootMachine(n *network, deb string) machine {
	for _, program := range []string{"systemctl", "deb-systemd-helper"} {
		labtest.Program(n.t, program)
	}
	root := shortTempDir(n.t)
	n.tool("sh", "-ec", `cd "$1"
		chmod 755 .
		mkdir -p usr etc/systemd/system root tmp var/tmp var/log var/lib/dpkg
		ln -s usr/bin usr/sbin usr/lib usr/lib64 .
		ln -s ../run var/run
		ln -s ../usr/lib/os-release etc
		echo root:x:0:0::/root:/bin/sh >etc/passwd
		echo root:x:0: >etc/group
		tr -d - </proc/sys/kernel/random/uuid >etc/machine-id
		cp "$2" root/snoopd.deb`, "sh", root, deb)

	m := machine{newPodman(n)}
	// systemd needs CAP_SYS_ADMIN to build a service's sandbox.
	m.run("run", "--detach", "--name", "machine", "--timeout", "600", "--systemd", "always", "--network", "host",
		"--cap-drop", "ALL", "--cap-add", "CHOWN,DAC_OVERRIDE,FOWNER,KILL,MKNOD,SETGID,SETPCAP,SETUID,SYS_ADMIN,SYS_CHROOT",
		"--cap-add", strings.Join(neededCapabilities, ","), "--security-opt", "seccomp=unconfined", "--security-opt", "apparmor=unconfined",
		"--env", "container=podman", "--env", "PATH=/usr/sbin:/usr/bin", "--volume", "/usr:/usr:O", "--rootfs", root, "/usr/lib/systemd/systemd", "--unit=sysinit.target")
	n.t.Cleanup(func() {
		if n.t.Failed() {
			n.t.Log(m.try("exec", "machine", "journalctl", "--no-pager"))
		}
	})
	m.awaitOutput("active", "exec", "machine", "systemctl", "is-active", "sysinit.target")
	// Debian's container images come with a policy of starting no service.
	m.shell("rm -f /usr/sbin/policy-rc.d")
	return m
}

func (m machine) shell(script string) string {
	m.t.Helper()
	return m.run("exec", "machine", "sh", "-ec", script)
}

func (m machine) awaitUnit(property, value string) {
	m.t.Helper()
	m.awaitOutput(value, "exec", "machine", "systemctl", "show", "--value", "--property", property, "snoopd")
}

func debianPackage(n *network) string {
	arch := strings.TrimSpace(n.tool("dpkg", "--print-architecture"))
	debs, _ := filepath.Glob(filepath.Join(distDir(n.t), "snoopd_*_"+arch+".deb"))
	if len(debs) != 1 {
		n.t.Fatalf("want one package for %s, found %v", arch, debs)
	}
	return debs[0]
}

func TestShippedDebianPackageServesUnderSystemdAndLeavesNothing(t *testing.T) {
	d := newDeployment(t)
	m := bootMachine(d.network, debianPackage(d.network))
	const files = `/usr/bin/snoopd /etc/snoopd.toml /usr/share/man/man8/snoopd.8.gz /usr/lib/systemd/system/snoopd.service \
		/usr/share/bash-completion/completions/snoopd /usr/share/zsh/vendor-completions/_snoopd \
		/usr/share/fish/vendor_completions.d/snoopd.fish /etc/systemd/system/multi-user.target.wants/snoopd.service`

	m.shell("dpkg --install /root/snoopd.deb; for file in " + files + "; do test -s $file; done")
	m.shell(`zcat /usr/share/man/man8/snoopd.8.gz | grep -q '^.TH SNOOPD 8'`)
	// With Type=notify, the unit is active only once the daemon answers.
	m.shell("systemctl is-active snoopd; snoopd health")
	d.awaitServed()
	if complaints := m.shell("systemd-analyze verify --man=no snoopd.service 2>&1"); complaints != "" {
		t.Errorf("systemd-analyze verify: %s", complaints)
	}
	t.Log(m.shell("systemd-analyze security --offline=true --threshold=25 /usr/lib/systemd/system/snoopd.service >/tmp/rating; tail -n 1 /tmp/rating"))

	pid := m.shell("systemctl show --value --property MainPID snoopd")
	m.shell(`cp /etc/snoopd.toml /tmp/good; echo nonsense >>/etc/snoopd.toml; if systemctl reload snoopd; then exit 1; fi`)
	m.shell(`{ cat /tmp/good; echo '[[bridge.static]]'; echo 'group = "` + d.flowTo(2).Group.String() + `"'; echo 'ports = ["lan2"]'; } >/etc/snoopd.toml
		systemctl reload snoopd`)
	d.network.await(d.flowTo(2), d.bystander)
	// The watchdog is fed, and by the same process all along.
	fed := m.shell("systemctl show --value --property WatchdogTimestampMonotonic snoopd")
	m.awaitOutput("fed", "exec", "machine", "sh", "-c", `[ "$(systemctl show --value --property WatchdogTimestampMonotonic snoopd)" != `+fed+` ] && echo fed`)
	m.awaitUnit("MainPID", pid)

	// A hang ends in a restart, which needs the run directory to know what to restore.
	m.shell("kill -STOP " + pid)
	m.awaitUnit("NRestarts", "1")
	m.awaitUnit("SubState", "running")
	d.awaitServed()

	// An upgrade restarts the daemon, and keeps the operator's configuration. Neither it nor a restart floods.
	stream := d.play(d.flow, d.tv)
	m.shell("systemctl restart snoopd")
	pid = m.shell("systemctl show --value --property MainPID snoopd")
	m.shell("dpkg --install /root/snoopd.deb; systemctl is-active snoopd; test ! -d /proc/" + pid)
	d.network.await(d.flowTo(2), d.bystander)
	stream.expectExactly()

	m.shell("dpkg --remove snoopd; test -s /etc/snoopd.toml")
	d.expectRestored()
	if left := m.shell("dpkg --purge snoopd >/dev/null 2>&1; ls -d " + files + " /run/snoopd/* 2>/dev/null || true"); left != "" {
		t.Errorf("a purge left %s", left)
	}
}

func TestShippedBinariesAreStaticAndHaveChecksums(t *testing.T) {
	dir := distDir(t)
	check := exec.Command("sha256sum", "--check", "--strict", "SHA256SUMS")
	check.Dir = dir
	checked, err := check.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %s", err, checked)
	}
	files, err := os.ReadDir(dir)
	if err != nil {
		t.Fatal(err)
	}
	type target struct {
		machine elf.Machine
		order   elf.Data
	}
	targets := map[string]target{
		"amd64": {elf.EM_X86_64, elf.ELFDATA2LSB}, "arm64": {elf.EM_AARCH64, elf.ELFDATA2LSB}, "armv7": {elf.EM_ARM, elf.ELFDATA2LSB},
		"mips": {elf.EM_MIPS, elf.ELFDATA2MSB}, "mipsle": {elf.EM_MIPS, elf.ELFDATA2LSB}, "riscv64": {elf.EM_RISCV, elf.ELFDATA2LSB},
	}
	for _, file := range files {
		name := file.Name()
		if name != "SHA256SUMS" && !strings.Contains(string(checked), name+":") {
			t.Errorf("%s has no checksum", name)
		}
		arch, isBinary := strings.CutPrefix(strings.Replace(name, "-small", "", 1), "snoopd-linux-")
		if !isBinary {
			continue
		}
		f, err := elf.Open(filepath.Join(dir, name))
		if err != nil {
			t.Fatal(err)
		}
		if got := (target{f.Machine, f.Data}); got != targets[arch] {
			t.Errorf("%s is for %v, %v", name, f.Machine, f.Data)
		}
		if slices.ContainsFunc(f.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP }) || f.Section(".symtab") != nil {
			t.Errorf("%s is not static and stripped", name)
		}
		f.Close()
	}
}
