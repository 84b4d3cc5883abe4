// Package labtest ties a lab.Lab to a test: a step that fails ends the test,
// the Lab is closed after it, and it skips where the machine cannot run it.
package labtest

import (
	"errors"
	"os"
	"os/exec"
	"runtime/debug"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/pkg/wire"
)

// A Feature is something that a kernel may lack.
type Feature struct {
	name  string
	probe func() error
}

func feature(name string, try func(*lab.Lab)) Feature {
	return Feature{name, sync.OnceValue(func() error {
		return lab.Run(func(l *lab.Lab) error {
			try(l)
			return nil
		})
	})}
}

// The features that a test can ask for.
var (
	VLANFiltering = feature("VLAN filtering", func(l *lab.Lab) {
		sw := l.Switch()
		sw.Set(lab.VLANFiltering, 1)
		sw.Host("port").VLAN(2)
	})
	MulticastRouting = feature("multicast routing", func(l *lab.Lab) {
		l.Check(l.Namespace().Do(func() error {
			_, err := os.Stat("/proc/thread-self/net/ip_mr_vif")
			return err
		}), "look for the routing table")
	})
	Bonding = feature("bonding", func(l *lab.Lab) {
		bond := netlink.NewLinkBond(netlink.LinkAttrs{Name: "probe"})
		l.Check(l.Namespace().Netlink.LinkAdd(bond), "create a bond")
	})
	Guests     = feature("tap devices", func(l *lab.Lab) { l.Switch().Guest("port") })
	SwitchChip = feature("the module test/chipmodel, which make test-kernels loads", func(l *lab.Lab) {
		l.Switch().Chip(lab.ChipModel{NotDSA: true}).Host("port")
	})

	namespaces = feature("network namespaces", func(l *lab.Lab) { l.Namespace() })
)

// New returns a Lab that lasts as long as the test. It skips the test without
// root or one of the features. In a subtest, make a new Lab.
func New(tb testing.TB, needs ...Feature) *lab.Lab {
	tb.Helper()
	Need(tb, needs...)
	l := lab.New(func(err error) { tb.Fatal(err) })
	tb.Cleanup(l.Close)
	return l
}

// Need skips the test without root or one of the features.
func Need(tb testing.TB, needs ...Feature) {
	tb.Helper()
	if err := namespaces.probe(); errors.Is(err, unix.EPERM) {
		tb.Skip("needs root, to create network namespaces")
	}
	for _, f := range needs {
		if err := f.probe(); err != nil {
			tb.Skipf("needs a kernel with %s: %v", f.name, err)
		}
	}
}

// BothFamilies runs a test for IPv4 and for IPv6, in parallel.
func BothFamilies(t *testing.T, test func(*testing.T, wire.Family)) {
	t.Helper()
	for family, name := range []string{wire.IPv4: "IPv4", wire.IPv6: "IPv6"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, wire.Family(family))
		})
	}
}

// Scale stretches a time limit by the whole number in SNOOPD_TEST_SLOWDOWN,
// which is set under emulation.
func Scale(limit time.Duration) time.Duration {
	factor, _ := strconv.Atoi(os.Getenv("SNOOPD_TEST_SLOWDOWN"))
	return limit * time.Duration(max(factor, 1))
}

// Rate divides a rate of packets by the same number, since emulation makes each one dear.
func Rate(perSecond int) int { return max(perSecond/int(Scale(1)), 1) }

// Patience is the limit for something whose speed is not under test.
const Patience = 20 * time.Second

// Eventually polls until check returns nil. It ends the test if a check that
// began after the scaled limit still fails, so a starved test is not blamed.
func Eventually(tb testing.TB, limit time.Duration, check func() error) {
	tb.Helper()
	limit = Scale(limit)
	for start := time.Now(); ; {
		elapsed := time.Since(start)
		err := check()
		if err == nil {
			return
		}
		if elapsed > limit {
			tb.Fatalf("after %v: %v", limit, err)
		}
		time.Sleep(min(Scale(min(5*time.Millisecond+elapsed/4, 100*time.Millisecond)), limit-elapsed))
	}
}

// Consistently polls for a while, which is not scaled, and ends the test as soon as check fails.
func Consistently(tb testing.TB, span time.Duration, check func() error) {
	tb.Helper()
	for start := time.Now(); ; time.Sleep(Scale(100 * time.Millisecond)) {
		elapsed := time.Since(start)
		if err := check(); err != nil {
			tb.Fatalf("after %v: %v", elapsed.Round(time.Millisecond), err)
		}
		if elapsed >= span {
			return
		}
	}
}

// Program returns the path of a program, and skips the test if it is not installed.
func Program(tb testing.TB, name string) string {
	tb.Helper()
	for _, dir := range []string{"", "/usr/sbin/", "/sbin/"} {
		if path, err := exec.LookPath(dir + name); err == nil {
			return path
		}
	}
	tb.Skipf("needs %s, which scripts/setup installs", name)
	return ""
}

// RaceDetector reports whether the tests were built with it.
func RaceDetector() bool {
	build, _ := debug.ReadBuildInfo()
	return build != nil && slices.Contains(build.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}
