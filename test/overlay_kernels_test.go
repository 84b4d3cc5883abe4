package test

import (
	"testing"
)

func TestAnOverlayIsPrunedAsFarAsTheKernelAllows(t *testing.T) {
	f := newFabric(t)
	a, b, c := f.add(), f.add(), f.add()
	tv := b.guest("tv")
	f.run(a)
	f.awaitPruning()
	listeners, copies := b.join(tv, 1), only(b, c)
	if probeVXLANMDB() == nil {
		copies = only(b)
	}
	f.await(a.source, 1, copies, tv)
	leave(listeners)
	f.await(a.source, 1, nil)
	a.snoopd.expectQuietLog()
	a.snoopd.stop()
}
