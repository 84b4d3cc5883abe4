package test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestShippedOpenWrtFilesServeNetifdsBridgeAndSpareTheFlash(t *testing.T) {
	distDir(t)
	t.Parallel()
	for _, igmpSnooping := range []string{"0", "1"} {
		t.Run("igmp_snooping="+igmpSnooping, func(t *testing.T) {
			t.Parallel()
			serveNetifdsBridge(t, igmpSnooping)
		})
	}
}

func serveNetifdsBridge(t *testing.T, igmpSnooping string) {
	s := site{networkOn(t, wire.IPv4, labtest.New(t).Namespace().Bridge("br-lan"))}
	s.Self()
	tv, laptop, bystander := s.host("lan1"), s.host("phy0-ap0"), s.host("lan2")
	writeAsNetifd(s, igmpSnooping, laptop.Name)
	if igmpSnooping == "1" {
		if query := s.hears(laptop, generalQueries)[wire.IPv4]; query.Version != wire.IGMPv2 {
			t.Fatalf("the kernel's querier sent %+v", query.Message)
		}
	}
	s.join(laptop, 1)
	s.join(tv, 1)
	before := s.MulticastSettings()

	router := newOpenWrt(s.network, "ipk")
	root, procd := router.root, router.startParameters()
	for name, want := range map[string][]string{
		"trigger": {"snoopd"}, "file": {"/etc/config/snoopd"}, "reload_signal": {"HUP"},
	} {
		if got, set := procd[name]; !set || !slices.Equal(got, want) {
			t.Errorf("the init script gives %s as %v, not %v", name, got, want)
		}
	}

	// The root stays writable, so that a write shows instead of failing.
	flash := func() string { return s.tool("find", root, "-printf", `%P %s %C@\n`) }
	installed := flash()
	const boot = `cd "$1"; shift; mount -t tmpfs none tmp; mkdir tmp/run; mount -t proc none proc; mount -t sysfs -o ro none sys; exec chroot . "$@"`
	snoopd := s.Start(exec.Command("unshare", slices.Concat([]string{"--mount", "sh", "-ec", boot, "sh", root}, procd["command"])...))
	t.Cleanup(func() { t.Log(snoopd.Output()) })

	s.eventually(func() error {
		r := execute(t, s.Namespace, exec.Command("nsenter", "--target", strconv.Itoa(snoopd.PID()), "--mount", "--root", "/usr/bin/snoopd", "show", "mdb"))
		if !strings.Contains(r.stdout, s.flow.Group.String()) {
			return fmt.Errorf("`snoopd show mdb` gave %+v", r)
		}
		return nil
	})
	// Only a host that never heard the kernel's IGMPv2 and MLDv1 queries is tracked, and so gets unicast.
	phone := s.host("phy1-ap0")
	s.SetPort(phone.Name, lab.Hairpin, 1)
	s.SetPort(phone.Name, lab.MulticastToUnicast, 1)
	s.join(phone, 1)

	// More groups than netifd's table holds, which would make the kernel give up snooping.
	const firstGroup, lastGroup = 1000, 1299
	for group := uint16(firstGroup); group <= lastGroup; group++ {
		s.report(tv, group)
		if group%20 == 0 {
			s.barrier(tv) // so that the socket does not overflow
		}
	}
	served := func() {
		t.Helper()
		s.await(s.source, unjoined)
		s.await(s.source, 1, tv, laptop, phone)
		s.await(s.source, firstGroup, tv)
		s.await(s.source, lastGroup, tv)
		for _, family := range siteFamilies {
			s.eventually(func() error {
				group := labtest.Group(family, 1)
				phone.Tap().Reset()
				s.source.Measure(lab.Flow{Group: group}, 1, phone)
				if got := phone.Tap().Packets(group); len(got) != 1 || got[0].DestinationMAC != phone.MAC {
					return fmt.Errorf("the phone should get one unicast copy, but got %+v", got)
				}
				return nil
			})
		}
	}
	served()

	streams := s.streams(s.source, lastGroup)
	writeAsNetifd(s, igmpSnooping, laptop.Name, phone.Name)
	s.eventually(func() error {
		if now := s.MulticastSettings(); now["mcast_snooping"] != 1 || now["mcast_querier"] != 0 || now["mcast_hash_max"] == 512 {
			return fmt.Errorf("the settings are still netifd's: %v", now)
		}
		return nil
	})
	served()
	s.expectAll(tv, streams)
	if diff := cmp.Diff(installed, flash()); diff != "" {
		t.Errorf("snoopd wrote to flash:\n%s", diff)
	}

	// The operator adds a static group, and procd sends the reload signal.
	file := filepath.Join(root, procd["file"][0])
	text, err := os.ReadFile(file)
	s.Lab.Check(err, "read the configuration")
	text = fmt.Appendf(text, "\nconfig static\n\toption group '%v'\n\tlist ports 'lan2'\n", s.flowTo(2).Group)
	s.Lab.Check(os.WriteFile(file, text, 0o600), "edit the configuration")
	edited := flash()
	snoopd.Signal(syscall.SIGHUP)
	s.network.await(s.flowTo(2), bystander)

	snoopd.Signal(syscall.SIGTERM)
	if status := awaitExit(t, snoopd); status != 0 {
		t.Errorf("snoopd exited with status %d", status)
	}
	if diff := cmp.Diff(before, s.MulticastSettings()); diff != "" {
		t.Errorf("the settings are not netifd's again:\n%s", diff)
	}
	if diff := cmp.Diff(edited, flash()); diff != "" {
		t.Errorf("snoopd wrote to flash:\n%s", diff)
	}
}
