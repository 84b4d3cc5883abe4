// Package test holds the black-box tests. They run the real binary on real
// bridges, in private network namespaces, and judge it by the packets that
// arrive. They need root; `make test` arranges that.
//
// A typical test:
//
//	func TestAJoinBringsTheStream(t *testing.T) {
//		scenario(t, func(n *network) {
//			tv := n.host("lan1")
//			n.host("lan2")
//			n.start()
//			n.awaitPruning()
//			tv.Join(n.flow.Group)
//			n.await(n.flow, tv)
//		})
//	}
//
// The harness is in the files harness_*_test.go, on top of internal/lab. It reads:
//
//	SNOOPD_BINARY         the binary to test, instead of one built from this tree
//	SNOOPD_RACE_BINARY    a build with the race detector, used for `snoopd run`
//	SNOOPD_TEST_SLOWDOWN  a whole number that stretches time limits, for emulation
package test
