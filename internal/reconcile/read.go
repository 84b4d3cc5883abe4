package reconcile

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/plan"
)

// readings are the questions to the kernel. One of each kind may be under way.
type readings struct {
	settingsRead, tableRead, topologyRead, attachmentsRead, queriersRead, chipRead, remotesRead, macsRead reading
}

type reading struct {
	wanted, underWay bool
	// outdated tells that the answer may predate a change, and has to be asked for again.
	outdated bool
}

func (q *reading) busy() bool { return q.wanted || q.underWay }

func (r *Bridge) read(q *reading) { q.wanted, r.again = true, true }

func (r *Bridge) reading() bool {
	return r.settingsRead.busy() || r.tableRead.busy() || r.queriersRead.busy() || r.macsRead.busy()
}

func (r *Bridge) startReadings() {
	table := dataplane.Table
	// Events tell of new stations, and the FDB of a trunk takes the kernel seconds to list.
	if r.tableRead.wanted && (!r.started || r.movesLost) && !r.stopping && r.Plan.HasTrunk() {
		table |= dataplane.StationVLANs
	}
	r.start(&r.settingsRead, "cannot read the settings", dataplane.Settings, (*Bridge).haveSettings)
	r.start(&r.tableRead, "cannot read the multicast database", table, (*Bridge).haveTable)
	r.start(&r.chipRead, "cannot read what the switch chip has taken", dataplane.Table, (*Bridge).haveChipTable)
	r.start(&r.remotesRead, "cannot read the VXLAN devices' multicast databases", dataplane.Remotes, (*Bridge).haveRemotes)
	r.start(&r.macsRead, "cannot read the entries for MAC addresses", dataplane.MACs, (*Bridge).haveMACs)
	r.start(&r.topologyRead, "cannot read the router modes", dataplane.Topology, (*Bridge).haveRouterModes)
	r.start(&r.attachmentsRead, "cannot look for the programs", r.nextLook(), (*Bridge).haveAttachments)
	r.start(&r.queriersRead, "cannot read the kernel's queriers", dataplane.Queriers, (*Bridge).haveQueriers)
}

func (r *Bridge) start(q *reading, what string, parts dataplane.Part, have func(*Bridge, *dataplane.Reading)) {
	if !q.wanted || q.underWay {
		return
	}
	*q = reading{underWay: !r.gone && r.Plan.Stage() != plan.Done}
	if !q.underWay {
		r.again = true
		return
	}
	if q == &r.tableRead {
		r.sinceDump = nil
	}
	r.kernel.Read(parts, func(found *dataplane.Reading, err error) {
		r.tick()
		switch q.underWay = false; {
		case r.gone:
		case errors.Is(err, unix.ENODEV):
			r.Forget()
		case q.outdated:
			q.wanted = true
		case r.check(what, err, func() { r.read(q) }):
			have(r, found)
		}
	})
}
