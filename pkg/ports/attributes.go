package ports

import (
	"iter"

	"github.com/snoopd/snoopd/internal/nlattr"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/wire"
)

// messages yields the type and body of each netlink message in a datagram.
func messages(datagram []byte) iter.Seq2[uint16, nlattr.Value] {
	return func(yield func(uint16, nlattr.Value) bool) {
		m, rest, ok := nlattr.CutMessage(datagram)
		for ok && yield(m.Kind, m.Body) {
			m, rest, ok = nlattr.CutMessage(rest)
		}
	}
}

func macOf(v nlattr.Value) wire.MAC {
	if len(v) != len(wire.MAC{}) {
		return wire.MAC{}
	}
	return wire.MAC(v)
}

// routerModeOf reads an mcast_router value, without the temporary router mode.
func routerModeOf(v nlattr.Value) mdb.RouterMode {
	if mode := mdb.RouterMode(v.Uint8()); mode != mdb.RouterTemporary {
		return mode
	}
	return mdb.RouterAuto
}
