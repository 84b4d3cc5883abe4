package labtest

import (
	"errors"
	"runtime"
	"testing"

	"github.com/vishvananda/netns"

	"github.com/snoopd/snoopd/internal/lab"
)

// StayIn keeps the test's goroutine in a namespace, which is much quicker than entering it for each call.
func StayIn(tb testing.TB, n *lab.Namespace) {
	runtime.LockOSThread()
	home, err := netns.Get()
	if err = errors.Join(err, netns.Set(netns.NsHandle(n.FD()))); err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() {
		if err := errors.Join(netns.Set(home), home.Close()); err != nil {
			tb.Fatal(err)
		}
		runtime.UnlockOSThread()
	})
}
